//! Threads, time and sockets.

pub mod background;
pub mod clock;
pub mod executor;
pub mod listener;
pub mod timers;
