//! Finds where a reply ends, holding none of it. Nesting costs nothing, however deep.

use memchr::memchr;

use super::request::Fault;

/// A type, a sign, 19 digits and a line end.
const MAX_HEADER_LEN: usize = 23;

#[derive(Default)]
pub(in crate::proxy) struct Framer {
    values_left: u64,
    bytes_left: usize,
    is_in_line: bool,
    /// The last integer that was read.
    pub(super) integer: i64,
}

impl Framer {
    #[inline]
    pub(in crate::proxy) fn is_inside(&self) -> bool {
        self.values_left > 0 || self.bytes_left > 0 || self.is_in_line
    }

    /// Returns how much of `input` belongs to the current value, which is at least one byte.
    #[inline]
    pub(in crate::proxy) fn advance(&mut self, input: &[u8]) -> Result<usize, Fault> {
        let mut rest = self.step(input)?;
        while self.is_inside()
            && let Ok(after) = self.step(rest)
        {
            rest = after;
        }
        Ok(input.len() - rest.len())
    }

    /// Changes nothing if it fails.
    #[inline]
    fn step<'a>(&mut self, input: &'a [u8]) -> Result<&'a [u8], Fault> {
        let kind = *input.first().ok_or(Fault::Incomplete)?;
        if self.bytes_left > 0 {
            let count = self.bytes_left.min(input.len());
            self.bytes_left -= count;
            return Ok(&input[count..]);
        }
        if self.is_in_line {
            let end = memchr(b'\n', input);
            self.is_in_line = end.is_none();
            return Ok(end.map_or(&[], |end| &input[end + 1..]));
        }
        let (number, rest) = match kind {
            b'+' | b'-' | b',' | b'(' | b'_' | b'#' => (0, &input[1..]),
            b':' | b'$' | b'=' | b'!' | b'*' | b'~' | b'%' | b'>' | b'|' => header(input)?,
            _ => return Err(Fault::Malformed),
        };
        let (count, is_nested) = (number.max(0) as u64, self.values_left > 0);
        let more = match kind {
            b'*' | b'~' => count,
            b'%' => count.saturating_mul(2),
            // An attribute stands before a value, not in its place.
            b'|' => count.saturating_mul(2).saturating_add(1),
            // So does a message that Redis 7.0 puts inside the reply to `EXEC`.
            b'>' => count + u64::from(is_nested),
            _ => 0,
        };
        self.values_left = self.values_left.saturating_sub(1).saturating_add(more);
        match kind {
            b':' => self.integer = number,
            b'$' | b'=' | b'!' if number >= 0 => self.bytes_left = count as usize + 2,
            b'+' | b'-' | b',' | b'(' | b'_' | b'#' => self.is_in_line = true,
            _ => {}
        }
        Ok(rest)
    }
}

/// Whether the reply at the start of `input` says that its command was not even begun.
#[inline]
pub(super) fn is_refusal(input: &[u8]) -> bool {
    const REFUSALS: [&[u8]; 4] = [
        b"-NOAUTH Authentication required",
        b"-NOPERM ",
        b"-ERR unknown command",
        b"-ERR unknown subcommand",
    ];
    input.starts_with(b"-") && REFUSALS.iter().any(|refusal| input.starts_with(refusal))
}

/// The number behind a value's type, and what follows its line.
#[inline]
pub(super) fn header(input: &[u8]) -> Result<(i64, &[u8]), Fault> {
    let is_negative = input.get(1) == Some(&b'-');
    let (mut at, mut number) = (1 + usize::from(is_negative), 0_i64);
    loop {
        match input.get(at..).unwrap_or_default() {
            [digit @ b'0'..=b'9', ..] if at < MAX_HEADER_LEN - 2 => {
                number = number.saturating_mul(10).saturating_add(i64::from(digit - b'0'));
                at += 1;
            }
            [b'\r', b'\n', rest @ ..] => {
                return Ok((if is_negative { -number } else { number }, rest));
            }
            [] | [b'\r'] => return Err(Fault::Incomplete),
            _ => return Err(Fault::Malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_ends_in_the_same_place_wherever_it_is_cut() {
        let values = [
            "+OK\r\n",
            ":-9223372036854775808\r\n",
            "$-1\r\n",
            "$0\r\n\r\n",
            "$5\r\n*1\r\n+\r\n",
            "*-1\r\n",
            "*0\r\n",
            "*2\r\n*1\r\n_\r\n%1\r\n#t\r\n,1.5\r\n",
            "|1\r\n+key\r\n~1\r\n(7\r\n=5\r\ntxt:a\r\n",
            "*1\r\n>2\r\n+message\r\n+m\r\n!1\r\nE\r\n",
            ">1\r\n:1\r\n",
        ];
        for value in values {
            let stream = format!("{value}+next\r\n").into_bytes();
            for cut in 0..value.len() {
                let mut framer = Framer::default();
                let first = framer.advance(&stream[..cut]).unwrap_or(0);
                let second = framer.advance(&stream[first..]).unwrap();
                assert_eq!((first + second, framer.is_inside()), (value.len(), false), "{value}");
            }
        }
    }
}
