//! Keeps the API's connections from using up the agent's descriptors.

use std::{
    collections::VecDeque,
    io,
    net::{Shutdown, SocketAddr},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::serve::Listener;
use socket2::{SockRef, Socket};
use tokio::{
    net::{TcpListener, TcpStream},
    task::yield_now,
};
use tokio_util::io::InspectReader;

use crate::descriptors;

const MAX_CONNECTIONS: usize = 256;

/// It closes an old connection for a new one, so that idle ones cannot shut out a health check.
pub(crate) struct Bounded {
    listener: TcpListener,
    open: VecDeque<Weak<Handle>>,
}

/// It lives as long as its connection.
struct Handle {
    socket: Option<Socket>,
    has_spoken: AtomicBool,
}

impl Bounded {
    pub(crate) fn new(listener: TcpListener) -> Self {
        Self { listener, open: VecDeque::new() }
    }

    /// The oldest that has sent nothing, or else the oldest.
    fn close_one(&mut self) {
        let is_silent =
            |it: &Weak<Handle>| it.upgrade().is_some_and(|it| !it.has_spoken.load(Relaxed));
        let handle = self.open.remove(self.open.iter().position(is_silent).unwrap_or(0));
        if let Some(Handle { socket: Some(socket), .. }) =
            handle.and_then(|it| it.upgrade()).as_deref()
        {
            // It may have ended already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Listener for Bounded {
    type Io = InspectReader<TcpStream, Box<dyn FnMut(&[u8]) + Send>>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        let (stream, peer) = Listener::accept(&mut self.listener).await;
        self.open.retain(|handle| handle.strong_count() > 0);
        if self.open.len() >= MAX_CONNECTIONS
            || !descriptors::are_left(descriptors::RESERVE / 2, &stream)
        {
            self.close_one();
            yield_now().await;
        }
        let socket = SockRef::from(&stream).try_clone().ok();
        let handle = Arc::new(Handle { socket, has_spoken: AtomicBool::new(false) });
        self.open.push_back(Arc::downgrade(&handle));
        let note = move |bytes: &[u8]| _ = handle.has_spoken.fetch_or(!bytes.is_empty(), Relaxed);
        (InspectReader::new(stream, Box::new(note)), peer)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
