//! What goes to and from one socket.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    task::coop,
};
use tokio_util::io::poll_read_buf;

use super::buffer::Buffer;

#[derive(Default)]
pub(super) struct Side {
    pub(super) input: Buffer,
    pub(super) output: Buffer,
    pub(super) has_ended: bool,
    /// The last write found no room.
    pub(super) is_blocked: bool,
    is_unflushed: bool,
    /// It takes no more output.
    pub(super) is_closed: bool,
}

impl Side {
    /// Returns whether anything happened, as does `write`.
    pub(super) fn read(
        &mut self,
        socket: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
    ) -> bool {
        if self.has_ended {
            return false;
        }
        let read = poll_read_buf(Pin::new(socket), context, self.input.with_room());
        self.has_ended = matches!(read, Poll::Ready(Ok(0) | Err(_)));
        read.is_ready()
    }

    pub(super) fn write(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        context: &mut Context<'_>,
    ) -> bool {
        if self.output.is_empty() {
            // TLS may hold some back. If this fails, so does the next read.
            self.is_unflushed =
                self.is_unflushed && Pin::new(socket).poll_flush(context).is_pending();
            return false;
        }
        self.is_unflushed = true;
        let was_blocked = std::mem::take(&mut self.is_blocked);
        match Pin::new(socket).poll_write(context, &self.output) {
            Poll::Ready(Ok(count @ 1..)) => self.output.consume(count),
            Poll::Ready(_) => {
                self.is_closed = true;
                self.output.clear();
            }
            Poll::Pending => {
                // The runtime also says so when a task has had its share of time.
                self.is_blocked = was_blocked || coop::has_budget_remaining();
                return self.is_blocked != was_blocked;
            }
        }
        true
    }
}
