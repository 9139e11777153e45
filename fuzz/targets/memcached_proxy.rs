//! See `hotkey_agent::fuzzing::memcached_proxy`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hotkey_agent::fuzzing::memcached_proxy(input));
