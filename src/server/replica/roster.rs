//! This replica's view of which replicas are alive and which owns each cache. It also works out
//! which should own it, by rendezvous hashing.

use std::{
    collections::BTreeMap,
    sync::OnceLock,
    time::{Duration, Instant},
};

use tokio_util::sync::CancellationToken;

use crate::{
    client::Connection,
    model::Fingerprint,
    store::nats::{Cursor, LeaseChange, OwnerRecord, Session},
    wire::pb,
};

#[derive(Default)]
pub struct Roster {
    pub cursor: Cursor,
    /// When NATS was last found to have lost leases.
    rolled_back_at: Option<Instant>,
    /// By URL.
    members: BTreeMap<String, Member>,
    pub ownerships: BTreeMap<String, OwnerRecord>,
}

pub struct Member {
    pub session: Session,
    pub connection: OnceLock<Connection>,
    /// Cancelled when the member goes. That ends the calls forwarded to it, which a frozen process
    /// would leave hanging.
    pub gone: CancellationToken,
    revision: u64,
    heard_at: Instant,
}

impl Roster {
    /// Applies a change. Returns whether a cache may have to move because of it.
    pub fn note(&mut self, cursor: Cursor, change: LeaseChange) -> bool {
        if cursor.revision <= self.cursor.revision {
            return false;
        }
        self.cursor = cursor;
        match change {
            LeaseChange::Session(session) => self.note_session(session),
            LeaseChange::OwnerRecord(ownership) if ownership.incarnation == 0 => {
                self.ownerships.remove(&ownership.cache);
                false
            }
            LeaseChange::OwnerRecord(ownership) => {
                let is_vacant = ownership.owner_session == 0;
                self.ownerships.insert(ownership.cache.clone(), ownership);
                is_vacant
            }
        }
    }

    /// Makes ready to read all leases again. The members stay, so that calls to them go on.
    pub fn roll_back(&mut self) {
        (self.cursor, self.rolled_back_at) = (Cursor::default(), Some(Instant::now()));
        self.ownerships.clear();
        // This is the revision of a key that is not there, at which a dead member can be ended.
        for member in self.members.values_mut() {
            member.revision = 0;
        }
    }

    /// Whether the owners may still be writing their lost leases again.
    pub fn is_recovering(&self, lease: Duration) -> bool {
        self.rolled_back_at.is_some_and(|at| at.elapsed() < lease)
    }

    fn note_session(&mut self, session: Session) -> bool {
        let (revision, heard_at) = (self.cursor.revision, Instant::now());
        if let Some(member) = self.members.get_mut(&session.url)
            && member.session.id == session.id
        {
            (member.revision, member.heard_at) = (revision, heard_at);
            return std::mem::replace(&mut member.session, session).is_leaving
                != member.session.is_leaving;
        }
        self.members
            .remove(&session.url)
            .inspect(|former| former.gone.cancel());
        if session.id != 0 {
            let member = Member {
                session,
                connection: OnceLock::new(),
                gone: CancellationToken::new(),
                revision,
                heard_at,
            };
            self.members.insert(member.session.url.clone(), member);
        }
        true
    }

    /// A cache's owner and its term, unless its session has ended.
    pub fn owner(&self, cache: &str) -> Option<(&Member, u64)> {
        let ownership = self.ownerships.get(cache)?;
        let member = self.members.get(&ownership.owner_url)?;
        (member.session.id == ownership.owner_session).then_some((member, ownership.term))
    }

    /// The session that should own a cache, whose `unit` is its group or itself. With rendezvous
    /// hashing all replicas agree without talking, and a replica that joins or leaves moves only its
    /// own share. A cache that was moved for its load stays where it was put.
    pub fn place(&self, cache: &str, unit: &str) -> Option<u64> {
        let placed_at = self
            .ownerships
            .get(cache)
            .filter(|_| cache == unit)
            .map(|it| &it.placed_at);
        let rank = |session: &&Session| {
            (
                Some(&session.url) == placed_at,
                Fingerprint::of(&[session.url.as_bytes(), unit.as_bytes()]),
            )
        };
        self.sessions()
            .filter(|session| !session.is_leaving)
            .max_by_key(rank)
            .map(|session| session.id)
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.values()
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.members.values().map(|member| &member.session)
    }

    /// The URL and revision of each session that has not been renewed for a whole lease period
    /// after `since`.
    pub fn silent(&self, since: Instant) -> Vec<(String, u64)> {
        let members = self.members.values();
        members
            .filter(|member| member.heard_at.max(since).elapsed() >= member.session.lease())
            .map(|member| (member.session.url.clone(), member.revision))
            .collect()
    }

    /// Whether a whole lease has passed since the session at `url` was seen at `revision`.
    pub fn has_lapsed(&self, url: &str, revision: u64) -> bool {
        self.members.get(url).is_some_and(|member| {
            member.revision == revision && member.heard_at.elapsed() >= member.session.lease()
        })
    }

    pub fn replicas(&self) -> Vec<pb::Replica> {
        let mut owned: BTreeMap<u64, u64> = BTreeMap::new();
        for ownership in self.ownerships.values() {
            *owned.entry(ownership.owner_session).or_default() += 1;
        }
        let replica = |session: &Session| pb::Replica {
            url: session.url.clone(),
            caches: owned.get(&session.id).copied().unwrap_or_default(),
            leaving: session.is_leaving,
        };
        self.sessions().map(replica).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session(number: u64) -> Session {
        Session {
            url: format!("http://replica-{number}"),
            id: number,
            ..Default::default()
        }
    }

    fn note(roster: &mut Roster, session: Session) -> bool {
        let cursor = Cursor {
            revision: roster.cursor.revision + 1,
            written_at: None,
        };
        roster.note(cursor, LeaseChange::Session(session))
    }

    fn places(roster: &Roster) -> Vec<u64> {
        (0..1000)
            .map(|cache| roster.place("", &format!("edge-{cache}")).unwrap())
            .collect()
    }

    #[test]
    fn new_replica_takes_its_share_and_nothing_else_moves() {
        let mut roster = Roster::default();
        for number in 1..=3 {
            note(&mut roster, session(number));
        }
        let before = places(&roster);
        note(&mut roster, session(4));
        let after = places(&roster);
        assert!(
            before
                .iter()
                .zip(&after)
                .all(|(old, new)| old == new || *new == 4)
        );
        for number in 1..=4 {
            let share = after.iter().filter(|&&id| id == number).count();
            assert!((200..300).contains(&share), "{share}");
        }

        note(
            &mut roster,
            Session {
                is_leaving: true,
                ..session(4)
            },
        );
        assert_eq!(places(&roster), before);
    }

    #[test]
    fn renewal_is_no_news_and_a_new_process_at_the_same_address_owns_nothing() {
        let mut roster = Roster::default();
        assert!(note(&mut roster, session(1)));
        let mut ownership = OwnerRecord::default();
        (ownership.owner_url, ownership.owner_session) = (session(1).url, 1);
        roster.ownerships.insert("a".into(), ownership);
        assert!(!note(&mut roster, session(1)));
        let gone = roster.owner("a").unwrap().0.gone.clone();

        assert!(note(
            &mut roster,
            Session {
                id: 9,
                ..session(1)
            }
        ));
        assert!(roster.owner("a").is_none() && gone.is_cancelled());
    }
}
