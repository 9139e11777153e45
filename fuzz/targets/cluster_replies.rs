//! See `hotkey_agent::fuzzing::cluster_replies`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hotkey_agent::fuzzing::cluster_replies(input));
