//! Keeps the API's connections from using up the agent's descriptors.

use std::{
    collections::VecDeque,
    io,
    net::{Shutdown, SocketAddr},
    sync::{Arc, Weak},
};

use axum::serve::Listener;
use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::io::InspectReader;

const MAX_CONNECTIONS: usize = 256;

/// It closes the oldest connection, and not the newest, so idle ones cannot shut out a health check.
pub(crate) struct Bounded {
    listener: TcpListener,
    open: VecDeque<Weak<Socket>>,
}

impl Bounded {
    pub(crate) fn new(listener: TcpListener) -> Self {
        Self { listener, open: VecDeque::new() }
    }
}

impl Listener for Bounded {
    type Io = InspectReader<TcpStream, Box<dyn FnMut(&[u8]) + Send>>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        let (stream, peer) = Listener::accept(&mut self.listener).await;
        self.open.retain(|socket| socket.strong_count() > 0);
        if self.open.len() == MAX_CONNECTIONS
            && let Some(oldest) = self.open.pop_front().and_then(|it| it.upgrade())
        {
            // It may have ended already.
            let _ = oldest.shutdown(Shutdown::Both);
        }
        let handle = SockRef::from(&stream).try_clone().ok().map(Arc::new);
        self.open.extend(handle.as_ref().map(Arc::downgrade));
        // The closure only makes the handle live as long as the stream.
        (InspectReader::new(stream, Box::new(move |_| _ = &handle)), peer)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
