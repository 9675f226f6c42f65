/* A valgrind tool that writes down which cache lines each thread writes, and its atomic operations.
 *
 * It traces a thread from its call of `marks::begin` to its call of `marks::end`. The events go to the
 * file that is named by `--trace=`, and the names of the functions go to valgrind's log. `trace.rs` builds
 * this file and reads both, and `count.rs` says what the events mean.
 */

#include "pub_tool_basics.h"
#include "pub_tool_debuginfo.h"
#include "pub_tool_libcassert.h"
#include "pub_tool_libcbase.h"
#include "pub_tool_libcfile.h"
#include "pub_tool_libcprint.h"
#include "pub_tool_machine.h"
#include "pub_tool_threadstate.h"
#include "pub_tool_tooliface.h"
#include "pub_tool_vki.h"

/* The kinds of event, in the same order as `TraceEventKind` in trace.rs. */
enum { BEGIN, END, PHASE, WRITE, FROM_ZERO, TO_ZERO };
enum { LINE_BYTES = 64, TABLE_SLOTS = 1 << 16, BUFFERED_EVENTS = 1 << 12 };

typedef struct {
    ULong kind, thread, address, code, instructions;
} Event;

static const HChar *trace_path;
static Int trace_file, buffered;
static Event events[BUFFERED_EVENTS];
static ThreadId traced_thread;
/* All ones while the traced thread runs, and otherwise 0. */
static ULong tracing;
static ULong instructions, stretches;
/* These two hash tables only keep repeated writes and names out of the output, so a collision does
 * no harm. A stretch is the time between two marks. */
static struct { Addr line; ULong stretch; } written[TABLE_SLOTS];
static Addr named[TABLE_SLOTS];

static void flush(void) {
    Int bytes = buffered * sizeof(Event);
    tl_assert(VG_(write)(trace_file, events, bytes) == bytes);
    buffered = 0;
}

static void emit(ULong kind, Addr address, Addr code) {
    const HChar *name;
    if (named[code % TABLE_SLOTS] != code && VG_(get_fnname)(VG_(current_DiEpoch)(), code, &name))
        VG_(printf)("function %lu %s\n", code, name);
    named[code % TABLE_SLOTS] = code;
    events[buffered++] = (Event){kind, VG_(get_running_tid)(), address, code, instructions};
    if (buffered == BUFFERED_EVENTS)
        flush();
}

static void on_mark(ULong kind) {
    emit(kind, 0, 0);
    traced_thread = kind == BEGIN ? VG_(get_running_tid)() : VG_INVALID_THREADID;
    tracing = kind == BEGIN ? ~0ULL : 0;
    stretches++;
}

static void on_write(Addr address, ULong bytes, Addr code) {
    for (Addr line = address / LINE_BYTES; line <= (address + bytes - 1) / LINE_BYTES; line++) {
        UInt slot = line % TABLE_SLOTS;
        if (written[slot].line != line || written[slot].stretch != stretches)
            emit(WRITE, line * LINE_BYTES, code);
        written[slot].line = line;
        written[slot].stretch = stretches;
    }
}

/* Valgrind turns every atomic operation into a compare-and-swap. A lock is a word of 32 bits. */
static void on_swap(Addr address, ULong old, ULong expected, ULong new, Addr code) {
    if (old == expected && (old == 0) != (new == 0))
        emit(old == 0 ? FROM_ZERO : TO_ZERO, address, code);
}

static void on_schedule(ThreadId thread, ULong blocks) {
    tracing = thread == traced_thread ? ~0ULL : 0;
}

static IRExpr *assign(IRSB *out, IRType type, IRExpr *value) {
    IRTemp temporary = newIRTemp(out->tyenv, type);
    addStmtToIRSB(out, IRStmt_WrTmp(temporary, value));
    return IRExpr_RdTmp(temporary);
}

static IRExpr *load(IRSB *out, ULong *variable) {
    return assign(out, Ity_I64, IRExpr_Load(Iend_LE, Ity_I64, mkIRExpr_HWord((HWord)variable)));
}

/* Adds a call of `helper` that is made only while a thread is traced. If `condition` is not NULL,
 * it must be true as well. */
static void call(IRSB *out, void *helper, IRExpr **arguments, IRExpr *condition) {
    IRDirty *dirty = unsafeIRDirty_0_N(0, "helper", VG_(fnptr_to_fnentry)(helper), arguments);
    IRExpr *mask = load(out, &tracing), *zero = mkIRExpr_HWord(0);
    if (condition)
        mask = assign(out, Ity_I64, IRExpr_ITE(condition, mask, zero));
    dirty->guard = assign(out, Ity_I1, IRExpr_Binop(Iop_CmpNE64, mask, zero));
    addStmtToIRSB(out, IRStmt_Dirty(dirty));
}

static void add_write(IRSB *out, IRExpr *address, IRExpr *data, Addr code, IRExpr *condition) {
    IRExpr *bytes = mkIRExpr_HWord(sizeofIRType(typeOfIRExpr(out->tyenv, data)));
    call(out, on_write, mkIRExprVec_3(address, bytes, mkIRExpr_HWord(code)), condition);
}

static void add_swap(IRSB *out, IRCAS *swap, Addr code) {
    IRExpr *words[] = {IRExpr_RdTmp(swap->oldLo), swap->expdLo, swap->dataLo};
    if (typeOfIRExpr(out->tyenv, swap->dataLo) != Ity_I32)
        return;
    for (Int n = 0; n < 3; n++)
        words[n] = assign(out, Ity_I64, IRExpr_Unop(Iop_32Uto64, words[n]));
    call(out, on_swap, mkIRExprVec_5(swap->addr, words[0], words[1], words[2], mkIRExpr_HWord(code)), NULL);
}

static void add_instructions(IRSB *out, ULong *count) {
    IRExpr *traced = assign(out, Ity_I64, IRExpr_Binop(Iop_And64, load(out, &tracing), mkIRExpr_HWord(*count)));
    IRExpr *sum = assign(out, Ity_I64, IRExpr_Binop(Iop_Add64, load(out, &instructions), traced));
    addStmtToIRSB(out, IRStmt_Store(Iend_LE, mkIRExpr_HWord((HWord)&instructions), sum));
    *count = 0;
}

static void add_mark(IRSB *out, Addr code) {
    static const HChar *const names[] = {"::marks::begin", "::marks::end", "::marks::phase"};
    const HChar *name;
    if (!VG_(get_fnname_if_entry)(VG_(current_DiEpoch)(), code, &name))
        return;
    for (Int kind = BEGIN; kind <= PHASE; kind++) {
        if (VG_(strstr)(name, names[kind])) {
            void *helper = VG_(fnptr_to_fnentry)(on_mark);
            IRDirty *dirty = unsafeIRDirty_0_N(0, "on_mark", helper, mkIRExprVec_1(mkIRExpr_HWord(kind)));
            /* This keeps valgrind from reusing a value of `tracing` that it has loaded before. */
            dirty->mFx = Ifx_Modify;
            dirty->mAddr = mkIRExpr_HWord((HWord)&tracing);
            dirty->mSize = sizeof tracing;
            addStmtToIRSB(out, IRStmt_Dirty(dirty));
        }
    }
}

static IRSB *instrument(VgCallbackClosure *closure, IRSB *in, const VexGuestLayout *layout,
                        const VexGuestExtents *extents, const VexArchInfo *host, IRType guest_word,
                        IRType host_word) {
    IRSB *out = deepCopyIRSBExceptStmts(in);
    ULong uncounted = 0;
    Addr code = 0;
    for (Int n = 0; n < in->stmts_used; n++) {
        IRStmt *statement = in->stmts[n];
        if (statement->tag == Ist_Exit || statement->tag == Ist_CAS)
            add_instructions(out, &uncounted);
        addStmtToIRSB(out, statement);
        if (statement->tag == Ist_IMark) {
            code = statement->Ist.IMark.addr;
            uncounted++;
            add_mark(out, code);
        } else if (statement->tag == Ist_Store) {
            add_write(out, statement->Ist.Store.addr, statement->Ist.Store.data, code, NULL);
        } else if (statement->tag == Ist_StoreG) {
            IRStoreG *store = statement->Ist.StoreG.details;
            add_write(out, store->addr, store->data, code, store->guard);
        } else if (statement->tag == Ist_CAS) {
            IRCAS *swap = statement->Ist.CAS.details;
            add_swap(out, swap, code);
            add_write(out, swap->addr, swap->dataLo, code, NULL);
        }
    }
    add_instructions(out, &uncounted);
    return out;
}

static Bool take_option(const HChar *option) {
    Bool is_ours = VG_(strncmp)(option, "--trace=", 8) == 0;
    if (is_ours)
        trace_path = option + 8;
    return is_ours;
}

static void print_usage(void) {}

static void open_trace(void) {
    trace_file = VG_(fd_open)(trace_path, VKI_O_CREAT | VKI_O_TRUNC | VKI_O_WRONLY, 0644);
    tl_assert(trace_file >= 0);
}

static void finish(Int exit_code) {
    flush();
}

static void describe(void) {
    VG_(details_name)("sharing");
    VG_(details_description)("a tracer of written cache lines");
    VG_(details_copyright_author)("A part of ringcached's benchmarks.");
    VG_(details_bug_reports_to)("ringcached's issue tracker");
    VG_(basic_tool_funcs)(open_trace, instrument, finish);
    VG_(needs_command_line_options)(take_option, print_usage, print_usage);
    VG_(track_start_client_code)(on_schedule);
}

VG_DETERMINE_INTERFACE_VERSION(describe)
