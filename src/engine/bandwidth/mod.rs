//! Bandwidth that streams reserve on links, and groups of caches that serve each other. A cache has
//! none of this unless `origin_capacity` or `group` is set.

mod bookings;
mod group;
mod reservations;
mod topology;

pub use bookings::{Booking, Hop, Share, StreamId};
pub use group::{Group, Member, Ticket};
pub use reservations::Reservations;
pub use topology::Route;
