//! The limits that a real node sets on every guest.

pub use crate::abi::MAX_NAME_SIZE;

pub const MAX_INPUT_SIZE: usize = 4 << 20;
pub const MAX_OUTPUT_SIZE: usize = 4 << 20;
pub const MAX_CALL_KEY_SIZE: usize = 1 << 10;
pub const MAX_KEY_SIZE: usize = 4 << 10;
pub const MAX_VALUE_SIZE: usize = 1 << 20;
pub const MAX_WRITES: usize = 10_000;
pub const MAX_WRITE_SIZE: usize = 8 << 20;
pub const MAX_SCAN_SIZE: usize = 1 << 20;
pub const MAX_LOG_LINE_SIZE: usize = 8 << 10;
pub const MAX_LOG_SIZE: usize = 1 << 20;
pub const MIN_LOG_LINE_COST: usize = 64;
pub const MAX_MESSAGE_SIZE: usize = 1 << 20;
pub const MAX_TIMER_PAYLOAD: usize = 64 << 10;
pub const MAX_METRICS: usize = 100;
