//! `Pin`, `Warm` and `Unpin`. A cache's pins are in its checkpoint, so each call saves one before it
//! answers.

use std::{sync::Arc, time::Duration};

use tonic::Status;

use super::{
    api::Api,
    parse::{self, Refusal},
    scope,
};
use crate::{
    engine::{self, Cache, Pin, PinKind, PinSpec},
    model::{Catalog, Invalid, Time, Video, seconds},
    server::{auth::Caller, state::cache_handle::CacheHandle},
    wire::pb,
};

/// Long enough for a night's prefetch hours and the release on the next day.
const KEPT_WARM: Duration = Duration::from_hours(48);

/// What `Pin` and `Warm` have in common.
#[derive(Clone)]
struct Order {
    video: String,
    /// With no end yet, since that counts from the cache's own time.
    spec: PinSpec,
    keep: Option<Duration>,
}

impl Order {
    fn parse(
        catalog: &Catalog,
        kind: PinKind,
        part: Option<&pb::VideoPart>,
        keep_s: Option<f64>,
    ) -> Result<Self, Status> {
        let part = part.ok_or_else(|| Refusal::required("part"))?;
        let video = parse::video(catalog, &part.video)?;
        if video.live {
            let problem = "video: it is live, so its segments are not known ahead";
            return Err(Status::failed_precondition(problem));
        }
        let id = |id: &String| Ok(parse::rendition(video, id)?.id.to_string());
        let renditions: Result<Vec<_>, Refusal> = part.renditions.iter().map(id).collect();
        let mut renditions = renditions?;
        renditions.sort_unstable();
        renditions.dedup();
        let spec = PinSpec {
            kind,
            renditions,
            first: positive("part.first_s", part.first_s)?,
            until: None,
            waits_for_prefetch_hours: false,
        };
        Ok(Self {
            video: part.video.clone(),
            spec,
            keep: positive("keep_s", keep_s)?,
        })
    }

    fn to_pin(&self, video: &Video, now: Time) -> Pin {
        let spec = PinSpec {
            until: self.keep.map(|keep| now + keep),
            ..self.spec.clone()
        };
        Pin::new(video, spec)
    }
}

fn positive(field: &str, value: Option<f64>) -> Result<Option<Duration>, Invalid> {
    match value.map(|value| seconds(field, value)).transpose()? {
        Some(Duration::ZERO) => Err(Invalid::new(field, "must be above 0")),
        duration => Ok(duration),
    }
}

/// Passes the request on if another replica owns the cache, and returns that one's pins.
macro_rules! forward_pins {
    ($api:expr, $caller:expr, $cache:expr, $request:expr, $method:ident) => {
        if let Some(owner) = $api.owner($caller, &$cache)? {
            let mut request = $request.clone();
            (request.cache, request.fleet) = ($cache, String::new());
            let reply = owner
                .reply(owner.connection.admin().$method(request))
                .await?;
            return Ok(reply.into_inner().pins);
        }
    };
}

pub async fn pin(
    api: &Api,
    caller: &Caller,
    request: pb::PinRequest,
) -> Result<pb::PinResponse, Status> {
    let (part, keep_s) = (request.part.as_ref(), request.keep_s);
    let order = Order::parse(&api.node.catalog.read(), PinKind::Pin, part, keep_s)?;
    let at_one = async |cache: String| {
        forward_pins!(api, caller, cache, request, pin);
        put(api, api.node.cache(caller, &cache)?, order.clone()).await
    };
    let (pins, failures) = scope::for_each(api, (&request.cache, &request.fleet), at_one).await?;
    Ok(pb::PinResponse { pins, failures })
}

pub async fn warm(
    api: &Api,
    caller: &Caller,
    request: pb::WarmRequest,
) -> Result<pb::WarmResponse, Status> {
    let (part, keep_s) = (request.part.as_ref(), request.keep_s);
    let mut order = Order::parse(&api.node.catalog.read(), PinKind::Warm, part, keep_s)?;
    order.keep.get_or_insert(KEPT_WARM);
    order.spec.waits_for_prefetch_hours = request.in_prefetch_hours;
    let at_one = async |cache: String| {
        forward_pins!(api, caller, cache, request, warm);
        put(api, api.node.cache(caller, &cache)?, order.clone()).await
    };
    let (pins, failures) = scope::for_each(api, (&request.cache, &request.fleet), at_one).await?;
    Ok(pb::WarmResponse { pins, failures })
}

pub async fn unpin(
    api: &Api,
    caller: &Caller,
    request: pb::UnpinRequest,
) -> Result<pb::UnpinResponse, Status> {
    parse::video(&api.node.catalog.read(), &request.video)?;
    let at_one = async |cache: String| {
        forward_pins!(api, caller, cache, request, unpin);
        let (handle, now) = (api.node.cache(caller, &cache)?, api.node.clock.now());
        let (ended, _) = handle.decide(|cache| cache.unpin(now, &request.video))?;
        if !ended.is_empty() {
            let put_back = |cache: &mut Cache| {
                for pin in &ended {
                    _ = cache.pin(now, pin.clone());
                }
            };
            (api.save(&handle).await).inspect_err(|_| handle.with(put_back))?;
        }
        let describe_all =
            move |(): &mut ()| ended.iter().map(|it| describe(&handle, it)).collect();
        api.node.reader.run(describe_all).await
    };
    let (pins, failures) = scope::for_each(api, (&request.cache, &request.fleet), at_one).await?;
    Ok(pb::UnpinResponse { pins, failures })
}

async fn put(api: &Api, handle: Arc<CacheHandle>, order: Order) -> Result<Vec<pb::Pin>, Status> {
    handle.check_takes_orders()?;
    let (cache, now) = (Arc::clone(&handle), api.node.clock.now());
    // The writer also replaces videos, so the pin cannot be of a version that has just gone.
    let putting = api.node.write(move |_, node| {
        let video = parse::video(&node.catalog.read(), &order.video)?.clone();
        let pin = order.to_pin(&video, now.max(cache.read(Cache::now)));
        let (old, _) = cache.decide(|cache| cache.pin(now, pin.clone()))?;
        let old = old.map_err(|no_room| Status::resource_exhausted(no_room.to_string()))?;
        Ok((describe(&cache, &pin), pin, old))
    });
    let (described, pin, old) = putting.await?;
    let undo = |cache: &mut Cache| match old {
        Some(old) => _ = cache.pin(now, old),
        None => _ = cache.unpin_kind(now, &pin.video, pin.spec.kind),
    };
    (api.save(&handle).await).inspect_err(|_| handle.with(undo))?;
    Ok(vec![described])
}

/// It may block.
pub fn describe(handle: &CacheHandle, pin: &Pin) -> pb::Pin {
    let spec = &pin.spec;
    let (now, hours) = handle.read(|cache| (cache.now(), cache.settings().prefetch_hours));
    let is_outside_hours = hours.is_some_and(|hours| !hours.contains(now));
    pb::Pin {
        cache: handle.name.to_string(),
        part: Some(pb::VideoPart {
            video: pin.video.to_string(),
            renditions: spec.renditions.clone(),
            first_s: spec.first.map(|first| first.as_secs_f64()),
        }),
        warm: spec.kind == PinKind::Warm,
        size_bytes: pin.bytes(),
        held_bytes: engine::held_bytes(&mut handle.throttled(), &pin.parts),
        ends_in_s: spec.until.map(|until| until.seconds_since(now)),
        waiting_for_hours: spec.waits_for_prefetch_hours && is_outside_hours,
    }
}
