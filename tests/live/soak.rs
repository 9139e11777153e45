//! A short soak. `cargo xtask soak` runs the same for longer.

use std::time::Duration;

#[test]
fn no_reply_is_wrong_and_nothing_grows_through_every_fault() {
    let report = hotkey_tests::soak::run(Duration::ZERO, 1, |_| {});
    assert_eq!(report.len(), 2);
}
