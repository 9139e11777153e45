//! A client that shows the exact bytes of each reply.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use crate::patience;

/// Encodes a command as a RESP array.
pub fn resp<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W>) -> Vec<u8> {
    let (mut count, mut body) = (0, Vec::new());
    for word in words {
        let word = word.as_ref();
        body.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        count += 1;
    }
    [format!("*{count}\r\n").into_bytes(), body].concat()
}

/// One TCP connection, on which each `send` leaves at once.
pub struct Client(BufReader<TcpStream>);

impl Client {
    /// Connects from the calling thread's namespace.
    pub fn connect(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(patience()))?;
        stream.set_write_timeout(Some(patience()))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// The socket.
    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    /// Writes raw bytes.
    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).expect("the request is written");
    }

    /// Sends the words of `line` as a Redis command, and returns the reply.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> String {
        self.try_call(line).expect("the command is answered")
    }

    /// As [`call`](Self::call), on a connection that may break.
    pub fn try_call(&mut self, line: &str) -> io::Result<String> {
        self.0.get_mut().write_all(&resp(line.split(' ')))?;
        Ok(String::from_utf8_lossy(&self.try_reply()?).into())
    }

    /// Sends `count` copies of a Redis command in one write, and reads their replies.
    #[track_caller]
    pub fn repeat(&mut self, line: &str, count: usize) {
        self.send(resp(line.split(' ')).repeat(count));
        (0..count).for_each(|_| drop(self.reply()));
    }

    /// How often Redis has run the command `name`.
    #[track_caller]
    pub fn calls(&mut self, name: &str) -> u64 {
        let (statistics, prefix) =
            (self.call("INFO commandstats"), format!("cmdstat_{}:calls=", name.to_lowercase()));
        let calls =
            statistics.lines().find_map(|line| line.strip_prefix(&prefix)?.split(',').next());
        calls.map_or(0, |calls| calls.parse().expect("a number"))
    }

    /// The next RESP2 or RESP3 value.
    #[track_caller]
    pub fn reply(&mut self) -> Vec<u8> {
        self.try_reply().expect("a reply arrives")
    }

    /// As [`reply`](Self::reply), on a connection that may break.
    pub fn try_reply(&mut self) -> io::Result<Vec<u8>> {
        let (mut reply, mut values_left) = (Vec::new(), 1);
        while values_left > 0 {
            let start = reply.len();
            if self.0.read_until(b'\n', &mut reply)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let number = String::from_utf8_lossy(&reply[start + 1..]).trim().parse::<usize>();
            values_left -= 1;
            match (reply[start], number) {
                (b'$' | b'=' | b'!', Ok(len)) => {
                    let end = reply.len();
                    reply.resize(end + len + 2, 0);
                    self.0.read_exact(&mut reply[end..])?;
                }
                (b'*' | b'~' | b'>', Ok(count)) => values_left += count,
                (b'%', Ok(count)) => values_left += 2 * count,
                (b'|', Ok(count)) => values_left += 2 * count + 1,
                _ => {}
            }
        }
        Ok(reply)
    }

    /// The next line without its end, on a connection that may break.
    pub fn try_line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        line.strip_suffix("\r\n").map(String::from).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    /// Sends raw bytes, and reads up to and including `end`.
    #[track_caller]
    pub fn exchange(&mut self, request: impl AsRef<[u8]>, end: &str) -> String {
        self.send(request);
        let (mut reply, last) = (Vec::new(), end.as_bytes()[end.len() - 1]);
        while !reply.ends_with(end.as_bytes()) {
            let read = self.0.read_until(last, &mut reply);
            let so_far = || reply[reply.len().saturating_sub(999)..].escape_ascii();
            assert!(matches!(read, Ok(1..)), "{read:?} after {}", so_far());
        }
        String::from_utf8_lossy(&reply).into()
    }

    /// Reads until the other side closes the connection.
    #[track_caller]
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        match self.0.read_to_end(&mut rest) {
            Err(error) if error.kind() != io::ErrorKind::ConnectionReset => panic!("{error}"),
            _ => rest,
        }
    }
}
