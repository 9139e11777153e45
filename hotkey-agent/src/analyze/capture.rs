//! Streams the packets of a pcap or pcapng file.

use std::io::{self, Read};

use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError, create_reader};

const SECTION_MAGIC: &[u8] = b"\n\r\r\n";
const BUFFER_BYTES: usize = 1 << 20;

/// Wireshark's limit for one block.
const MAX_BLOCK_BYTES: usize = 128 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CaptureError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is empty")]
    Empty,
    #[error("it is compressed; pipe it in, as in `{0} FILE | hotkey-agent analyze -`")]
    Compressed(&'static str),
    #[error("it does not start with a whole pcap or pcapng header; `tcpdump -w FILE` writes one")]
    Format,
    #[error(
        "link type {0} is not supported; capture on Ethernet, loopback, a raw IP device or `any`"
    )]
    LinkType(i32),
}

/// Why reading stopped before the end.
#[derive(Debug, thiserror::Error)]
pub(super) enum Damage {
    #[error("the file is truncated")]
    Truncated,
    #[error("the file is damaged at byte {0}")]
    Corrupt(usize),
}

pub(super) struct Frame<'a> {
    pub(super) link: Linktype,
    pub(super) bytes: &'a [u8],
    /// The packet was longer than the capture's snapshot length.
    pub(super) is_cut: bool,
}

/// Of a pcapng file.
struct Section {
    is_big_endian: bool,
}

impl Section {
    /// The parser's arithmetic overflows on a block that claims to be shorter than its own frame.
    fn has_short_block(&self, data: &[u8]) -> bool {
        let decode = if self.is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        let len = data.get(4..).and_then(<[u8]>::first_chunk).map(|&bytes| decode(bytes));
        !data.starts_with(SECTION_MAGIC) && len.is_some_and(|len| len < 12)
    }
}

pub(super) fn read(
    mut input: impl Read + Send,
    mut on_frame: impl FnMut(Frame<'_>),
) -> Result<Option<Damage>, CaptureError> {
    // The parser wants the whole header in its first read, which a pipe does not promise.
    let mut start = Vec::new();
    input.by_ref().take(64 << 10).read_to_end(&mut start)?;
    match start[..] {
        [] => return Err(CaptureError::Empty),
        [0x1f, 0x8b, ..] => return Err(CaptureError::Compressed("zcat")),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => return Err(CaptureError::Compressed("zstdcat")),
        _ => {}
    }
    let mut capacity = BUFFER_BYTES;
    let mut section = None::<Section>;
    let mut reader =
        create_reader(capacity, start.chain(input)).map_err(|_| CaptureError::Format)?;
    let mut links = Vec::new();
    loop {
        if section.as_ref().is_some_and(|it| it.has_short_block(reader.data())) {
            return Ok(Some(Damage::Corrupt(reader.consumed())));
        }
        match reader.next() {
            Ok((len, block)) => {
                if let PcapBlockOwned::NG(Block::SectionHeader(header)) = &block {
                    section = Some(Section { is_big_endian: header.big_endian() });
                }
                if let Some(frame) = frame(block, &mut links) {
                    on_frame(frame);
                }
                reader.consume(len);
                continue;
            }
            Err(PcapError::Eof) => return Ok(None),
            Err(PcapError::Incomplete(_)) => {}
            Err(PcapError::BufferTooSmall) if capacity < MAX_BLOCK_BYTES => {
                capacity *= 2;
                reader.grow(capacity);
            }
            Err(PcapError::UnexpectedEof) => {
                return Ok((!reader.data().is_empty()).then_some(Damage::Truncated));
            }
            Err(_) => return Ok(Some(Damage::Corrupt(reader.consumed()))),
        }
        if reader.refill().is_err() {
            let at = reader.consumed();
            return Err(io::Error::other(format!("reading failed after byte {at}")).into());
        }
    }
}

/// Returns the block's packet, or notes the link type that it declares.
fn frame<'a>(block: PcapBlockOwned<'a>, links: &mut Vec<Linktype>) -> Option<Frame<'a>> {
    let (interface, bytes, captured, original) = match block {
        PcapBlockOwned::Legacy(it) => (0, it.data, it.caplen, it.origlen),
        PcapBlockOwned::NG(Block::EnhancedPacket(it)) => (it.if_id, it.data, it.caplen, it.origlen),
        PcapBlockOwned::NG(Block::SimplePacket(it)) => (0, it.data, it.origlen, it.origlen),
        declaration => {
            match declaration {
                // The upper bits say whether frames end with a checksum.
                PcapBlockOwned::LegacyHeader(it) => links.push(Linktype(it.network.0 & 0xffff)),
                PcapBlockOwned::NG(Block::SectionHeader(_)) => links.clear(),
                PcapBlockOwned::NG(Block::InterfaceDescription(it)) => links.push(it.linktype),
                _ => {}
            }
            return None;
        }
    };
    // pcapng pads packets.
    let bytes = bytes.get(..captured as usize).unwrap_or(bytes);
    Some(Frame {
        link: *links.get(interface as usize)?,
        bytes,
        is_cut: bytes.len() < original as usize,
    })
}
