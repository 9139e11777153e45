//! What `cargo xtask fuzz` runs. Each target takes any bytes, and panics if a promise is broken.

pub use crate::{
    analyze::fuzzing::{capture, scanners},
    fleet::fuzzing::records,
    proxy::fuzzing::{cluster_replies, memcached_proxy, redis_proxy},
};

/// Cuts an input into pieces. It is text, so that a seed can be read.
pub(crate) fn pieces(input: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    const CUT: &[u8] = b"@@";
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let all = rest?;
        let end = memchr::memmem::find(all, CUT);
        rest = end.map(|end| &all[end + CUT.len()..]);
        Some(&all[..end.unwrap_or(all.len())])
    })
}

#[cfg(test)]
mod tests {
    use std::{fs, panic::catch_unwind, path::Path};

    use super::*;

    type Target = fn(&[u8]);

    #[test]
    fn every_seed_and_every_past_finding_passes() {
        let targets: [(&str, Target); 6] = [
            ("capture", capture),
            ("cluster_replies", cluster_replies),
            ("memcached_proxy", memcached_proxy),
            ("records", records),
            ("redis_proxy", redis_proxy),
            ("scanners", scanners),
        ];
        for (name, target) in targets {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds").join(name);
            for seed in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let input = fs::read(&seed).unwrap();
                assert!(catch_unwind(|| target(&input)).is_ok(), "{}", seed.display());
            }
        }
    }
}
