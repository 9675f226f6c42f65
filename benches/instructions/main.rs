//! Uses callgrind to count the instructions that each key takes, from the bytes of the request to
//! the bytes of the reply.
//!
//! `cargo bench --bench instructions` compares the counts with those in `recorded.txt`, and fails
//! if a count has risen by a tenth. `-- --record` rewrites that file. Any other argument selects
//! the cases whose name contains it. Callgrind's profiles are left in `target/tmp/instructions`.
//!
//! With `-- --sharing`, the program instead counts the locks and cache lines that many cores share,
//! and compares or records them in the same way. See the `sharing` module.

mod cases;
mod run;
mod sharing;

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use self::cases::{CASES, Case, Tracing};

const RECORDED: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/benches/instructions/recorded.txt"
);
/// The architecture on which `recorded.txt` was made. Other architectures are not compared with it.
const RECORDED_ARCHITECTURE: &str = "x86_64";
const MAX_RISE: f64 = 1.1;
/// The most by which two counts of the same work can differ, in instructions per key.
const MAX_DIFFERENCE: f64 = 1.0;

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let has = |flag: &str| args.iter().any(|arg| arg == flag);
    let filter = args.iter().find(|arg| !arg.starts_with('-'));
    if has("--sharing") {
        let filter = filter.map_or("", String::as_str);
        match has("--case") {
            true => sharing::simulate(filter)?,
            false => sharing::measure(filter, has("--record"))?,
        }
    } else if has("--case") {
        let case = CASES
            .iter()
            .find(|case| filter.is_some_and(|f| f == case.name));
        run::run(case.context("no such case")?);
    } else if has("--record") {
        let line = |case: &Case| Ok(format!("{} {:.0}\n", case.name, count(case)?));
        let lines = CASES.iter().map(line).collect::<Result<String>>()?;
        print!("{lines}");
        fs::write(RECORDED, lines)?;
    } else if has("--bench") {
        // Only `cargo bench` passes `--bench`. `cargo test --all-targets` also starts this program,
        // and then nothing is measured.
        compare(filter.map_or("", String::as_str))?;
    }
    Ok(())
}

fn compare(filter: &str) -> Result<()> {
    let text = fs::read_to_string(RECORDED)?;
    let recorded: HashMap<_, _> = text.lines().filter_map(|l| l.split_once(' ')).collect();
    let cases: Vec<_> = CASES.iter().filter(|c| c.name.contains(filter)).collect();
    ensure!(!cases.is_empty(), "no case has {filter:?} in its name");
    let (mut risen, mut counts) = (Vec::new(), HashMap::new());
    println!("{:<24}{:>14}{:>10}", "", "instructions", "recorded");
    for case in cases {
        let (name, counted) = (case.name, count(case)?);
        let before = recorded.get(name).and_then(|text| text.parse().ok());
        let before: f64 = before.with_context(|| format!("{name} has no recorded count"))?;
        println!("{name:<24}{counted:>14.0}{before:>10.0}");
        risen.extend((counted >= before * MAX_RISE).then_some(name));
        counts.insert(name, counted);
        if let Tracing::Ended(twin) = case.tracing {
            let twin = CASES.iter().find(|case| case.name == twin);
            let twin = twin.context("no such case")?;
            let plain = counts
                .get(twin.name)
                .map_or_else(|| count(twin), |&n| Ok(n))?;
            ensure!(
                counted <= plain + MAX_DIFFERENCE,
                "tracing has a cost while it is off: {} takes {plain:.0}",
                twin.name
            );
        }
    }
    if std::env::consts::ARCH != RECORDED_ARCHITECTURE {
        println!("Not compared: the recorded counts are for {RECORDED_ARCHITECTURE}.");
        return Ok(());
    }
    ensure!(
        risen.is_empty(),
        "{} rose by a tenth or more. If that is intended, run this with `-- --record`",
        risen.join(", ")
    );
    Ok(())
}

/// Runs `case` under callgrind, and returns the number of instructions per key.
fn count(case: &Case) -> Result<f64> {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("instructions");
    fs::create_dir_all(&directory)?;
    let profile = directory.join(case.name);
    let status = Command::new("valgrind")
        .args(["--tool=callgrind", "--quiet", "--dump-instr=yes"])
        .arg(format!("--toggle-collect={}", run::COUNTED_FUNCTION))
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(std::env::current_exe()?)
        .args(["--case", case.name])
        .status()
        .context("cannot run valgrind; is it installed?")?;
    ensure!(status.success(), "{} failed", case.name);
    let text = fs::read_to_string(&profile)?;
    let total = text.lines().find_map(|line| line.strip_prefix("totals: "));
    let total: f64 = total.context("the profile has no total")?.trim().parse()?;
    ensure!(total > 0.0, "callgrind did not find the counted function");
    Ok(total / run::KEYS as f64)
}
