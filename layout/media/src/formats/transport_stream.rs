//! MPEG transport streams, timed by the PES headers of every audio and video stream.
//!
//! A PES header says what kind of stream it belongs to, so the program tables are not needed and a capture may begin
//! anywhere. Scrambling hides those headers; the clock references, which stay readable, then stand in.

use super::parser::Parser;
use super::pes::{self, PesClock};
use crate::input::{Halt, Input, Step, big_endian};
use crate::timeline::{Kind, Timeline};

const SYNC: u8 = 0x47;
const PACKET_BYTES: usize = 188;
/// M2TS puts an arrival time before each packet.
const M2TS_STRIDE: usize = 192;
/// Some DVB captures keep the error-correction bytes after each packet.
const DVB_STRIDE: usize = 204;
/// How many packets in a row identify the format, and how many end a search after damage.
const RECOGNISE_PACKETS: usize = 6;
const RESUME_PACKETS: usize = 4;

const ERROR_FLAG: u8 = 0x80;
const UNIT_START_FLAG: u8 = 0x40;
const SCRAMBLED_FLAGS: u8 = 0xc0;
const ADAPTATION_FLAG: u8 = 0x20;
const PAYLOAD_FLAG: u8 = 0x10;
const CLOCK_REFERENCE_FLAG: u8 = 0x10;

pub struct TransportStream {
    stride: usize,
    clock: PesClock,
    in_sync: bool,
}

impl TransportStream {
    pub fn recognise(input: Input) -> Result<Option<Self>, Halt> {
        for stride in [PACKET_BYTES, M2TS_STRIDE, DVB_STRIDE] {
            for start in 0..stride {
                if is_packet_run(input, start, stride, RECOGNISE_PACKETS)? {
                    return Ok(Some(Self { stride, clock: PesClock::new(), in_sync: false }));
                }
            }
        }
        Ok(None)
    }

    fn packet(&mut self, sync_offset: u64, packet: &[u8], timeline: &mut Timeline) {
        let offset = if self.stride == M2TS_STRIDE { sync_offset.saturating_sub(4) } else { sync_offset };
        if let Some((kind, ticks)) = timestamp(packet) {
            self.clock.packet(big_endian(&packet[1..3]) & 0x1fff, kind, offset, ticks, timeline);
        }
    }
}

fn is_packet_run(input: Input, start: usize, stride: usize, count: usize) -> Result<bool, Halt> {
    for index in 0..count {
        let header = input.slice(start + index * stride, 4)?;
        if header[0] != SYNC || header[3] & (ADAPTATION_FLAG | PAYLOAD_FLAG) == 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

fn timestamp(packet: &[u8]) -> Option<(Kind, u64)> {
    let adaptation_length = if packet[3] & ADAPTATION_FLAG == 0 { 0 } else { 1 + usize::from(packet[4]) };
    if packet[1] & ERROR_FLAG != 0 {
        return None;
    }
    if packet[3] & SCRAMBLED_FLAGS != 0 {
        let has_reference = adaptation_length >= 8 && packet[5] & CLOCK_REFERENCE_FLAG != 0;
        return has_reference.then(|| (Kind::Video, big_endian(&packet[6..11]) >> 7));
    }
    match packet.get(4 + adaptation_length..)? {
        [0, 0, 1, stream_id, _, _, header @ ..] if packet[1] & UNIT_START_FLAG != 0 => {
            Some((pes::stream_kind(*stream_id)?, pes::decode_ticks(header)?))
        }
        _ => None,
    }
}

impl Parser for TransportStream {
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        if input.offset >= timeline.search_limit() {
            return Err(Halt::Done);
        }
        self.in_sync =
            input.byte(0)? == SYNC && (self.in_sync || is_packet_run(input, 0, self.stride, RESUME_PACKETS)?);
        if !self.in_sync {
            return input.search(timeline.search_limit(), |byte| byte == SYNC);
        }
        self.packet(input.offset, input.slice(0, PACKET_BYTES)?, timeline);

        // Most packets only continue a payload. Pass over them here, without a step for each.
        let is_plain =
            |packet: &&[u8]| packet[0] == SYNC && packet[1] & UNIT_START_FLAG == 0 && packet[3] & ADAPTATION_FLAG == 0;
        let plain = input.bytes.chunks_exact(self.stride).skip(1).take_while(is_plain).count();
        Ok(((1 + plain) * self.stride) as u64)
    }
}
