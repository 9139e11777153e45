//! Bytes on their way. A buffer has memory only while its connection is busy.

use std::{cell::RefCell, fmt, future::poll_fn, mem, ops::Deref, pin::Pin};

use tokio::io::AsyncRead;
use tokio_util::io::poll_read_buf;

/// Nothing more is taken in for a side that has this much waiting.
pub(super) const HIGH_WATER: usize = 64 << 10;

const USUAL_CAPACITY: usize = 32 << 10;
const LEAST_READ: usize = 16 << 10;
const MAX_POOLED_CAPACITY: usize = 4 * HIGH_WATER;
const MAX_POOLED: usize = 64;

thread_local! {
    static POOL: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    consumed: usize,
}

impl Buffer {
    #[inline]
    pub(super) fn extend(&mut self, more: &[u8]) {
        self.reserve(more.len());
        self.bytes.extend_from_slice(more);
    }

    /// Lets `write!` be used without a result, since it cannot fail here.
    pub(super) fn write_fmt(&mut self, arguments: fmt::Arguments<'_>) {
        self.reserve(32);
        let _ = std::io::Write::write_fmt(&mut self.bytes, arguments);
    }

    /// For a read to append to.
    pub(super) fn with_room(&mut self) -> &mut Vec<u8> {
        self.reserve(LEAST_READ);
        &mut self.bytes
    }

    /// Reads more, and returns false at the end. It has no memory while it waits.
    pub(super) async fn fill(&mut self, source: &mut (impl AsyncRead + Unpin)) -> bool {
        let read = poll_fn(|context| {
            let read = poll_read_buf(Pin::new(&mut *source), context, self.with_room());
            self.release();
            read
        });
        matches!(read.await, Ok(1..))
    }

    pub(super) fn consume(&mut self, count: usize) {
        self.consumed += count;
        if self.consumed == self.bytes.len() {
            self.clear();
        }
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.consumed = 0;
    }

    /// Gives the memory back, if nothing is waiting.
    pub(super) fn release(&mut self) {
        if self.bytes.is_empty() && self.bytes.capacity() > 0 {
            let bytes = mem::take(&mut self.bytes);
            POOL.with_borrow_mut(|pool| {
                if pool.len() < MAX_POOLED && bytes.capacity() <= MAX_POOLED_CAPACITY {
                    pool.push(bytes);
                }
            });
        }
    }

    /// Gives the memory back, whatever is waiting.
    pub(super) fn recycle(mut self) {
        self.clear();
        self.release();
    }

    #[inline]
    fn reserve(&mut self, count: usize) {
        if self.bytes.capacity() - self.bytes.len() < count {
            self.grow(count);
        }
    }

    fn grow(&mut self, count: usize) {
        if self.bytes.capacity() == 0 {
            let pooled = POOL.with_borrow_mut(Vec::pop);
            self.bytes = pooled.unwrap_or_else(|| Vec::with_capacity(USUAL_CAPACITY));
        }
        self.bytes.drain(..mem::take(&mut self.consumed));
        self.bytes.reserve(count);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }
}
