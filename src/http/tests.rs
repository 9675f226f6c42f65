//! Tests of how stats are turned into metrics.

use super::exporter::add_group;
use super::exposition::Exposition;
use crate::stats::{Stat, StatValue};

#[test]
fn a_new_stat_becomes_a_metric_by_its_kind() {
    let stats = [
        Stat::count("saves", 3, "Saves."),
        Stat::level("lag_bytes", 7, "Lag."),
        Stat::new("role", StatValue::Text("a\"b\\c\n".to_owned()), "Role."),
    ];
    let mut metrics = Exposition::default();
    add_group(&mut metrics, &stats, None);
    let expected = r#"# HELP ringcached_lag_bytes Lag.
# TYPE ringcached_lag_bytes gauge
ringcached_lag_bytes 7
# HELP ringcached_role_info Role.
# TYPE ringcached_role_info gauge
ringcached_role_info{role="a\"b\\c\n"} 1
# HELP ringcached_saves_total Saves.
# TYPE ringcached_saves_total counter
ringcached_saves_total 3
"#;
    assert_eq!(metrics.to_string(), expected);
}
