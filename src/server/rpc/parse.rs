//! Checks a request's fields and converts them to the engine's types, before any state changes.
//!
//! An object that is named by its key comes out as unlisted, for [`Catalog::resolve_all`].

use std::{fmt::Display, sync::Arc};

use tonic::{Code, Status};

use crate::{
    engine::{
        Access, Event, Fetch, Hint, Opening, PlayerState, Seek, Session, StoredCopy, Stream, Target,
    },
    model::{
        self, Bytes, Catalog, Invalid, Key, MediaKind, Object, Part, Rendition, Video, check_id,
        check_text, seconds,
    },
    wire::{self, pb},
};

/// A field that cannot be used, and the status code that says why.
#[derive(Debug)]
pub struct Refusal(Code, Invalid);

type Result<T> = std::result::Result<T, Refusal>;

impl Refusal {
    fn new(code: Code, field: &str, problem: impl Into<String>) -> Self {
        Self(code, Invalid::new(field, problem))
    }

    pub fn required(field: &str) -> Self {
        Self::new(Code::InvalidArgument, field, "is required")
    }

    fn within(self, parent: impl Display) -> Self {
        Self(self.0, self.1.within(parent))
    }
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        Self(Code::InvalidArgument, invalid)
    }
}

impl From<Refusal> for Status {
    fn from(Refusal(code, invalid): Refusal) -> Self {
        Self::new(code, invalid.to_string())
    }
}

impl From<Invalid> for Status {
    fn from(invalid: Invalid) -> Self {
        Refusal::from(invalid).into()
    }
}

pub fn cache_name(name: &str) -> std::result::Result<&str, Invalid> {
    let name = wire::cache_or_default(name);
    model::check_cache_name(name).map(|()| name)
}

pub fn video<'a>(catalog: &'a Catalog, id: &str) -> Result<&'a Video> {
    check_id("video", id)?;
    let problem = || format!("{id:?} is not in the catalogue");
    catalog
        .video(id)
        .ok_or_else(|| Refusal::new(Code::NotFound, "video", problem()))
}

pub fn rendition<'a>(video: &'a Video, id: &str) -> Result<&'a Arc<Rendition>> {
    check_text("rendition", id, model::limits::ID_BYTES)?;
    let problem = || format!("video {:?} has none called {id:?}", video.id);
    video
        .rendition(id)
        .ok_or_else(|| Refusal::new(Code::NotFound, "rendition", problem()))
}

fn gop(rendition: &Arc<Rendition>, field: &str, index: u32) -> Result<Part> {
    if index >= rendition.gop_count() {
        let problem = format!(
            "is {index}, and the rendition has {} GOPs",
            rendition.gop_count()
        );
        return Err(Refusal::new(Code::OutOfRange, field, problem));
    }
    Ok(Part::new(rendition, index))
}

fn object(catalog: &Catalog, object: Option<pb::ObjectRef>) -> Result<Object> {
    match object.and_then(|object| object.name) {
        None => Err(Refusal::required("object")),
        Some(pb::object_ref::Name::Key(key)) => {
            let key = Key::from(key);
            key.check().map_err(|invalid| invalid.within("object"))?;
            Ok(Object::unlisted(key))
        }
        Some(pb::object_ref::Name::Gop(name)) => video(catalog, &name.video)
            .and_then(|video| rendition(video, &name.rendition))
            .and_then(|rendition| gop(rendition, "index", name.index))
            .map(Object::Listed)
            .map_err(|refusal| refusal.within("object.gop")),
    }
}

fn session(name: &str) -> Result<Session> {
    check_text("session", name, model::limits::ID_BYTES)?;
    Ok(Session::named(name))
}

fn at_most(field: &str, value: u64, limit: u64) -> Result<u64> {
    if value > limit {
        return Err(Invalid::new(field, format!("is {value}; the limit is {limit}")).into());
    }
    Ok(value)
}

fn size(size_bytes: Bytes) -> Result<Option<Bytes>> {
    at_most("size_bytes", size_bytes, model::limits::OBJECT_BYTES)?;
    Ok(Some(size_bytes).filter(|&size| size > 0))
}

pub fn seek(catalog: &Catalog, request: &pb::ServeRequest) -> Result<Seek> {
    let video = video(catalog, &request.video)?;
    let rendition = rendition(video, &request.rendition)?;
    let gop = match request.position {
        None => gop(rendition, "gop", 0)?,
        Some(pb::serve_request::Position::Gop(index)) => gop(rendition, "gop", index)?,
        Some(pb::serve_request::Position::PositionS(position_s)) => {
            let index = rendition
                .gop_at(seconds("position_s", position_s)?)
                .ok_or_else(|| {
                    let (start, end) = (rendition.start_of(0), rendition.end());
                    let problem = format!(
                        "is {position_s}, and the rendition plays from {start:?} to {end:?}"
                    );
                    Refusal::new(Code::OutOfRange, "position_s", problem)
                })?;
            Part::new(rendition, index)
        }
    };
    let gop = Part::new(rendition, rendition.keyframe_for(gop.index));
    Ok(Seek {
        stream: Stream::new(gop, &video.renditions),
        ladder: if request.allow_lower_quality {
            video.renditions.clone()
        } else {
            Vec::new()
        },
        sounds: (video.renditions.iter())
            .filter(|rendition| rendition.kind == MediaKind::Audio)
            .cloned()
            .collect(),
        session: session(&request.session)?,
        max_shift: request
            .max_shift_s
            .map(|s| seconds("max_shift_s", s))
            .transpose()?,
    })
}

pub fn miss(catalog: &Catalog, request: pb::AdmitRequest) -> Result<Access> {
    let hit = pb::Hit {
        object: request.object,
        session: request.session,
        size_bytes: request.size_bytes,
        player: request.player,
    };
    let mut miss = access(catalog, hit)?;
    miss.player.has_object = request.already_served;
    Ok(miss)
}

fn access(catalog: &Catalog, hit: pb::Hit) -> Result<Access> {
    let player = hit.player.unwrap_or_default();
    let buffer = (player.buffer_s).map(|level| seconds("player.buffer_s", level));
    Ok(Access {
        object: object(catalog, hit.object)?,
        size: size(hit.size_bytes)?,
        session: session(&hit.session)?,
        player: PlayerState {
            buffer_ms: (buffer.transpose()?)
                .map(|level| level.as_millis().try_into().unwrap_or(u32::MAX)),
            is_starting: player.starting,
            has_object: false,
        },
    })
}

/// `None` if the catalogue lacks what was opened. It may just have been deleted, which is no reason
/// to refuse the rest of the report.
fn opening(catalog: &Catalog, opened: &pb::Opened) -> Result<Option<Opening>> {
    check_id("video", &opened.video)?;
    let session = session(&opened.session)?;
    Ok(catalog.video(&opened.video).and_then(|video| {
        let picked = match &*opened.rendition {
            "" => None,
            id => Some(Arc::clone(video.rendition(id)?)),
        };
        Some(Opening {
            session,
            renditions: video.renditions.clone(),
            picked,
        })
    }))
}

fn copy(
    catalog: &Catalog,
    name: Option<pb::ObjectRef>,
    generation: u64,
    size_bytes: Bytes,
) -> Result<StoredCopy> {
    Ok(StoredCopy {
        object: object(catalog, name)?,
        generation: at_most("generation", generation, model::limits::NUMBER)?,
        size: size(size_bytes)?,
    })
}

/// The ledger continues numbering after the highest generation in the list, so a generation must
/// leave room above it.
pub fn held(catalog: &Catalog, held: pb::HeldObject, highest: u64) -> Result<StoredCopy> {
    at_most("generation", held.generation, highest)?;
    copy(catalog, held.object, held.generation, held.size_bytes)
}

pub fn target(catalog: &Catalog, target: Option<pb::evict_request::Target>) -> Result<Target> {
    use pb::evict_request::Target::{FreeBytes, Object, Video, VideoOf};
    match target.ok_or_else(|| Refusal::required("target"))? {
        FreeBytes(0) => Err(Invalid::new("free_bytes", "must be above 0").into()),
        FreeBytes(bytes) => Ok(Target::Bytes(bytes)),
        Video(id) => Ok(Target::Objects(
            catalog.own_objects(video(catalog, &id)?, None),
        )),
        Object(name) => Ok(Target::Object(object(catalog, Some(name))?)),
        VideoOf(name) => {
            let mut object = object(catalog, Some(name))?;
            catalog.resolve_all(std::iter::once(&mut object));
            let video = object
                .part()
                .and_then(|part| catalog.video(&part.rendition.video));
            Ok(match video {
                Some(video) => {
                    Target::Objects(catalog.own_objects(video, Some(object.fingerprint())))
                }
                None => Target::Object(object),
            })
        }
    }
}

/// `highest` is the highest generation that a fill may have.
pub fn events(catalog: &Catalog, events: Vec<pb::Event>, highest: u64) -> Result<Vec<Event>> {
    let mut parsed = Vec::with_capacity(events.len().min(wire::BATCH_ITEMS));
    batch("events", events, |one| {
        event(catalog, one, highest, &mut parsed)
    })?;
    Ok(parsed)
}

/// Appends what the event is to the engine. A fill that was timed is two events there.
fn event(catalog: &Catalog, event: pb::Event, highest: u64, parsed: &mut Vec<Event>) -> Result<()> {
    use pb::event::Kind;
    let (field, event) = match event.kind.ok_or_else(|| Refusal::required("kind"))? {
        Kind::Hit(hit) => ("hit", access(catalog, hit).map(Event::Hit)),
        Kind::Filled(fill) => {
            let (fill, timing) =
                filled(catalog, fill, highest).map_err(|it| it.within("filled"))?;
            parsed.extend([fill].into_iter().chain(timing));
            return Ok(());
        }
        Kind::FillFailed(failed) => (
            "fill_failed",
            copy(catalog, failed.object, failed.generation, 0).map(Event::FillFailed),
        ),
        Kind::Lost(lost) => (
            "lost",
            copy(catalog, lost.object, lost.generation, 0).map(Event::Lost),
        ),
        Kind::Opened(opened) => match opening(catalog, &opened).transpose() {
            Some(opening) => ("opened", opening.map(Event::Opened)),
            None => return Ok(()),
        },
        Kind::Hinted(hint) => ("hinted", hinted(catalog, hint)),
        Kind::ViewerLeft(left) => ("viewer_left", session(&left.session).map(Event::ViewerLeft)),
        Kind::Acknowledged(sequence) => ("acknowledged", Ok(Event::Acknowledged(sequence))),
    };
    parsed.push(event.map_err(|refusal| refusal.within(field))?);
    Ok(())
}

fn hinted(catalog: &Catalog, hint: pb::Hinted) -> Result<Event> {
    Ok(Event::Hinted(Hint {
        object: object(catalog, hint.object)?,
        session: session(&hint.session)?,
        is_from_origin: hint.from_origin,
    }))
}

fn filled(catalog: &Catalog, filled: pb::Filled, highest: u64) -> Result<(Event, Option<Event>)> {
    at_most("generation", filled.generation, highest)?;
    let known =
        |field, value| seconds(field, value).map(|time| Some(time).filter(|time| !time.is_zero()));
    let (duration, first_byte) = (
        known("fetch_s", filled.fetch_s)?,
        known("first_byte_s", filled.first_byte_s)?,
    );
    let (copy, fetched) = (
        copy(catalog, filled.object, filled.generation, filled.size_bytes)?,
        !filled.already_held,
    );
    let timed = copy.size.zip(duration).filter(|_| fetched);
    let timed = timed.map(|(size, duration)| {
        Event::Timed(Fetch {
            size,
            duration,
            first_byte,
        })
    });
    Ok((Event::Filled { copy, fetched }, timed))
}

/// Converts every item of a repeated field, within the limit on batches.
pub fn batch<A, B>(
    field: &str,
    items: Vec<A>,
    mut convert: impl FnMut(A) -> Result<B>,
) -> Result<Vec<B>> {
    if items.len() > wire::BATCH_ITEMS {
        let problem = format!(
            "has {} items; the limit is {}",
            items.len(),
            wire::BATCH_ITEMS
        );
        return Err(Refusal::new(Code::ResourceExhausted, field, problem));
    }
    let convert = |(index, item)| convert(item).map_err(|e| e.within(format!("{field}[{index}]")));
    items.into_iter().enumerate().map(convert).collect()
}
