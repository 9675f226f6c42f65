//! Plain reads and plain sets have their own parsers and replies. This checks that they behave
//! exactly as the general path does.

use crate::connection::harness::conversation::{Conversation, setup};

/// Two servers that get the same requests. For the second server, a space in each request is
/// doubled, which forces it through the general parser.
struct Twins([Conversation; 2]);

impl Twins {
    fn new() -> Self {
        Self([(); 2].map(|()| Conversation::new(setup(|s| s.options.max_value_bytes = 1024))))
    }

    #[track_caller]
    fn compare(&mut self, requests: &[String]) {
        let general = requests.iter().map(|it| it.replacen(' ', "  ", 1));
        let ask = |session: &mut Conversation, input: String| {
            session
                .exchange(input.as_bytes())
                .escape_ascii()
                .to_string()
        };
        let plain = ask(&mut self.0[0], requests.concat());
        let general = ask(&mut self.0[1], general.collect());
        assert_eq!(plain, general, "{requests:?}");
    }
}

fn flags(random: &mut fastrand::Rng, choices: &[&str]) -> String {
    let count = random.usize(..5);
    let flag = |_| format!(" {}", choices[random.usize(..choices.len())]);
    (0..count).map(flag).collect()
}

#[test]
fn random_pipelines_get_the_replies_that_the_general_parser_gives() {
    const LONG_OPAQUE: &str = "O012345678901234567890123456789012";
    let of_reads = [
        "v",
        "v",
        "f",
        "f",
        "c",
        "k",
        "q",
        "s",
        "t",
        "O",
        "Oab",
        &LONG_OPAQUE[..33],
        LONG_OPAQUE,
    ];
    let of_sets = [
        "T0",
        "T90",
        "T-1",
        "T",
        "F0",
        "F7",
        "F4294967296",
        "MS",
        "MSx",
        "ME",
        "c",
        "k",
        "q",
        "s",
        "t",
        "Oz",
    ];
    let numbers = [
        "0",
        "0",
        "7",
        "0000000001",
        "00000000001",
        "4294967295",
        "4294967296",
        "1x",
    ];
    let (mut twins, mut random) = (Twins::new(), fastrand::Rng::with_seed(1));
    for _ in 0..3000 {
        // The lines of a pipeline mostly share their flags, as a client's do.
        let usual = flags(&mut random, &of_reads);
        let request = |_| {
            let key = "k".repeat([1, 15, 16, 31, 32, 33, 250, 251][random.usize(..8)]);
            let value = "v".repeat([0, 3, 3, 4, 100, 1024, 1025][random.usize(..7)]);
            let [first, second] = [(); 2].map(|()| numbers[random.usize(..numbers.len())]);
            let (len, noreply) = (value.len(), ["", " noreply"][random.usize(..2)]);
            match random.u8(..7) {
                0 => format!("set {key} {first} {second} {len}{noreply}\r\n{value}\r\n"),
                1 => format!(
                    "ms {key} {len}{}\r\n{value}\r\n",
                    flags(&mut random, &of_sets)
                ),
                2 => format!("gets {key}\r\n"),
                3 => format!("mg {key}{}\r\n", flags(&mut random, &of_reads)),
                _ => format!("mg {key}{usual}\r\n"),
            }
        };
        twins.compare(&Vec::from_iter(
            (0..[1, 2, 9, 40][usual.len() % 4]).map(request),
        ));
    }
    let [plain, general] = twins.0.each_mut().map(|session| session.stats("stats"));
    for name in [
        "cmd_set",
        "get_hits",
        "get_misses",
        "total_items",
        "curr_items",
        "bytes",
    ] {
        assert_eq!(plain[name], general[name], "{name}");
        assert_ne!(plain[name], "0", "{name}");
    }
    twins.0.into_iter().for_each(Conversation::finish);
}
