//! Moves held objects between L1 and L2 when the plan or the policy changes. Nothing is evicted.

use std::sync::Arc;

use super::{ledger::Demotion, transaction::Transaction};
use crate::{
    collections::{Paging, Slot},
    model::{Object, Part},
    policy::{Eviction, Plan},
};

impl Transaction<'_> {
    /// Returns the earlier plan. The caller then moves the held objects, a page at a time.
    pub fn replace_plan(&mut self, plan: Arc<Plan>) -> Option<Arc<Plan>> {
        self.storage.plan.replace(plan)
    }

    /// Demotes the objects on the next page of L2 that the plan no longer has.
    pub fn demote_unplanned(&mut self, cursor: &mut (u32, Slot)) -> Paging {
        let objects = self.ledger.l2_page(cursor);
        if let Some(plan) = &self.plan {
            plan.preload(&objects);
        }
        let demotion = self.demotion();
        for &object in &objects {
            if self.planned(object, self.popularity).is_none() {
                self.storage.ledger.demote(object, demotion);
            }
        }
        if objects.is_empty() {
            Paging::Done
        } else {
            Paging::More
        }
    }

    /// Gives the held ones among these consecutive planned parts their ranks in L2.
    pub fn promote(&mut self, first_rank: u32, parts: &[Part]) {
        for (rank, part) in (first_rank..).zip(parts) {
            if self.popularity.knows(&part.rendition) {
                (self.storage.ledger).promote(Object::Listed(part.clone()), rank);
            }
        }
    }

    /// Drops the plan, and hands all that is held to another eviction order.
    pub fn replace_policy(&mut self, l1: Box<dyn Eviction>) {
        self.storage.ledger.trim_l2(0, Demotion::Cold);
        self.storage.ledger.reorder(l1);
        self.storage.plan = None;
    }
}
