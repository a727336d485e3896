//! The four gRPC services, and the parsing and answering of their requests.

mod admin;
pub mod api;
mod backup;
mod batch;
mod catalog;
mod cue_points;
mod decision;
mod handler;
mod held_videos;
mod paging;
pub mod parse;
mod pins;
mod purge;
mod scope;
mod streams;
mod sync;
mod video_page;
pub mod views;
