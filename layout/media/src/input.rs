//! What a parser sees in one step, and how it answers.
//!
//! A step looks at the bytes at its position and says how far to move on. It reads all it needs before it changes any
//! state, because a step that runs out of bytes is repeated from its beginning. What it decides must not depend on how
//! many bytes happen to be at hand; that is what makes a scan independent of how the file was split.

/// The number of bytes to move on, which may reach past those at hand. Zero is allowed only with a change of state.
pub type Step = Result<u64, Halt>;

#[derive(Clone, Copy, Debug)]
pub enum Halt {
    /// Repeat the step once this many bytes are at hand.
    Need(usize),
    /// There is nothing more to learn from the file.
    Done,
}

#[derive(Clone, Copy)]
pub struct Input<'a> {
    /// Where `bytes` lie in the file.
    pub offset: u64,
    pub bytes: &'a [u8],
}

impl<'a> Input<'a> {
    pub fn slice(&self, start: usize, length: usize) -> Result<&'a [u8], Halt> {
        self.bytes.get(start..start + length).ok_or(Halt::Need(start + length))
    }

    pub fn byte(&self, index: usize) -> Result<u8, Halt> {
        self.bytes.get(index).copied().ok_or(Halt::Need(index + 1))
    }

    /// Moves on, by one byte at least, to the next byte that `may_start` a header. Gives up at file offset `limit`.
    pub fn search(&self, limit: u64, may_start: impl Fn(u8) -> bool) -> Step {
        const LANES: usize = 32;
        if self.offset >= limit {
            return Err(Halt::Done);
        }
        self.byte(0)?;
        let rest = &self.bytes[1..(limit - self.offset).min(self.bytes.len() as u64) as usize];
        // Without an early exit inside a block, the compiler tests the whole block with vector instructions.
        let is_clear = |block: &&[u8; LANES]| !block.iter().fold(false, |found, &byte| found | may_start(byte));
        let clear = rest.as_chunks().0.iter().take_while(is_clear).count() * LANES;
        Ok((1 + clear + rest[clear..].iter().take_while(|&&byte| !may_start(byte)).count()) as u64)
    }
}

/// A big-endian number of up to eight bytes.
pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// A little-endian number of up to eight bytes.
pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}
