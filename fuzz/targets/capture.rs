//! See `hotkey_agent::fuzzing::capture`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hotkey_agent::fuzzing::capture(input));
