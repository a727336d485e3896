//! A log's requests in a compact form, from which each replay reads them.

use std::{sync::Arc, time::Duration};

use super::{play::Request, spool::Spool};
use crate::{
    engine::Session,
    model::{Fingerprint, Map, Part, Rendition, Time},
};

#[derive(Clone, prost::Message)]
struct Record {
    /// Since the first request.
    #[prost(int64)]
    micros: i64,
    #[prost(fixed64, optional)]
    session: Option<u64>,
    #[prost(uint32)]
    rendition: u32,
    #[prost(uint32)]
    gop: u32,
    #[prost(bool)]
    is_start: bool,
}

#[derive(Default)]
pub struct Recording {
    records: Spool<Record>,
    renditions: Vec<Arc<Rendition>>,
    /// The place of each in `renditions`, by its content.
    numbers: Map<Fingerprint, u32>,
    /// The time of the first request, which is replayed as time zero.
    pub began: Option<Time>,
    pub span: Duration,
    pub requests: u64,
}

impl Recording {
    /// Requests must come in the order of their times.
    pub fn push(&mut self, request: &Request) -> anyhow::Result<()> {
        let rendition = &request.gop.rendition;
        let number = *self.numbers.entry(rendition.content).or_insert_with(|| {
            self.renditions.push(Arc::clone(rendition));
            self.renditions.len() as u32 - 1
        });
        self.span = request.time.since(*self.began.get_or_insert(request.time));
        self.requests += 1;
        self.records.push(&Record {
            micros: self.span.as_micros() as i64,
            session: request.session.0.map(|session| session.0),
            rendition: number,
            gop: request.gop.index,
            is_start: request.is_start,
        })
    }

    pub fn finish(&mut self) -> anyhow::Result<()> {
        self.records.flush().map(drop)
    }

    pub fn for_each_request(
        &self,
        take: &mut dyn FnMut(Request) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.records.records().try_for_each(|record| {
            let record = record?;
            take(Request {
                time: Time(record.micros),
                gop: Part::new(&self.renditions[record.rendition as usize], record.gop),
                session: Session(record.session.map(Fingerprint)),
                is_start: record.is_start,
            })
        })
    }
}
