//! What the probe costs a packet for a port that is not watched.

use std::{path::Path, time::Instant};

use anyhow::Context;
use aya::{
    EbpfLoader,
    programs::{SchedClassifier, TestRun, TestRunOptions},
};
use hotkey_tests::packets::{Connection, Shape};

use super::table::{Samples, heading, row};

const REPEAT: u32 = 20_000_000;
const PROGRAMS: [(&str, &str); 3] =
    [("Empty", "hotkey_empty"), ("Ingress", "hotkey_tc"), ("Egress", "hotkey_egress")];

/// The kernel runs each program on one packet, over and over. None is attached.
pub(super) fn run(object: &Path, rounds: u8) -> anyhow::Result<()> {
    let mut ebpf = EbpfLoader::new().btf(None).load_file(object)?;
    heading("A packet for another port", &["Program", "IP", "ns/packet", "Over the empty one's"]);
    for (version, is_ipv6) in [("v4", false), ("v6", true)] {
        let frame = Connection::new(Shape { is_ipv6, ..Shape::default() }, 443).segment(&[0; 1400]);
        let mut samples = <[[Samples; 2]; 3]>::default();
        for _ in 0..rounds {
            let mut empty = None;
            for ((_, name), [nanos, ratio]) in PROGRAMS.iter().zip(&mut samples) {
                let program = ebpf.program_mut(name).context("the object is stale")?;
                let is_loaded = program.fd().is_ok();
                let program: &mut SchedClassifier = program.try_into()?;
                if !is_loaded {
                    program.load()?;
                }
                let start = Instant::now();
                program.test_run(TestRunOptions {
                    data_in: Some(&frame),
                    repeat: REPEAT,
                    ..Default::default()
                })?;
                let each = start.elapsed().as_nanos() as f64 / f64::from(REPEAT);
                nanos.push(each);
                ratio.push(each / *empty.get_or_insert(each));
            }
        }
        for ((name, _), [nanos, ratio]) in PROGRAMS.iter().zip(samples) {
            row(&[(*name).into(), version.into(), nanos.spread(1), ratio.spread(2)]);
        }
    }
    Ok(())
}
