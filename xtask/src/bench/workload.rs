//! Synthetic load in the shapes of Twitter's cache clusters.
//!
//! The figures are from twitter/cache-trace (March 2020, CC BY 4.0).

use hotkey_tests::resp;

pub(super) const KEYS: usize = 1_000_000;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) cluster: u8,
    /// Of Zipf's law.
    pub(super) alpha: f64,
    key_bytes: usize,
    value_bytes: usize,
    /// All other requests are taken to set their key.
    get_share: f64,
}

pub(super) const SHAPES: [Shape; 6] = [
    Shape { cluster: 1, alpha: 2.68, key_bytes: 80, value_bytes: 267, get_share: 0.99 },
    Shape { cluster: 18, alpha: 2.10, key_bytes: 18, value_bytes: 37, get_share: 0.96 },
    Shape { cluster: 52, alpha: 1.21, key_bytes: 20, value_bytes: 273, get_share: 0.91 },
    Shape { cluster: 25, alpha: 0.99, key_bytes: 49, value_bytes: 28, get_share: 0.95 },
    Shape { cluster: 22, alpha: 0.76, key_bytes: 54, value_bytes: 4, get_share: 0.72 },
    Shape { cluster: 12, alpha: 0.30, key_bytes: 44, value_bytes: 1030, get_share: 0.20 },
];

pub(super) struct Workload {
    shape: Shape,
    /// For each rank, the weight of it and of all before.
    weights: Vec<f64>,
    value: String,
    random: fastrand::Rng,
}

impl Workload {
    pub(super) fn new(shape: Shape) -> Self {
        let add = |sum: &mut f64, rank: usize| {
            *sum += (rank as f64).powf(-shape.alpha);
            Some(*sum)
        };
        let weights = (1..=KEYS).scan(0.0, add).collect();
        let random = fastrand::Rng::with_seed(shape.cluster.into());
        Self { shape, weights, value: "v".repeat(shape.value_bytes), random }
    }

    /// A request, with its key's rank from 0. The key is that number, padded with zeros.
    pub(super) fn draw(&mut self) -> (usize, Vec<u8>) {
        let lot = self.random.f64() * self.weights[KEYS - 1];
        let rank = self.weights.partition_point(|&weight| weight < lot);
        let key = format!("{rank:0width$}", width = self.shape.key_bytes);
        match self.random.f64() < self.shape.get_share {
            true => (rank, resp(["GET", &key])),
            false => (rank, resp(["SET", &key, &self.value])),
        }
    }
}
