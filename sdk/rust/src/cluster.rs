//! The callbacks and records that concern a cluster: moving and routing.

use std::fmt;

use crate::abi::Callback;
use crate::record::{Single, record};
use crate::{Context, Plugin, Result};

/// A member of the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    /// Its id, from 1.
    pub id: u64,
    /// Where it listens.
    pub address: String,
    /// Its labels, as names and values.
    pub labels: Vec<(String, String)>,
    /// How many containers it owns.
    pub load: u64,
    /// Whether it has a copy of the container's state.
    pub holds_replica: bool,
}

record!(Node {
    id,
    address,
    labels,
    load,
    holds_replica
});

impl Node {
    /// Gives the value of one of the node's labels.
    pub fn label(&self, name: &str) -> Option<&str> {
        let (_, value) = self.labels.iter().find(|(key, _)| key == name)?;
        Some(value)
    }
}

/// A container whose node has died, and the nodes that could take it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// The container's pool.
    pub pool: String,
    /// The container's number.
    pub container: u64,
    /// The node that owned it.
    pub dead: Node,
    /// The live nodes. Their load counts the containers placed before this one.
    pub candidates: Vec<Node>,
}

record!(Recovery {
    pool,
    container,
    dead,
    candidates
});

/// One container's part of a range or broadcast call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    /// The container's number.
    pub container: u64,
    /// The node that ran it.
    pub node: u64,
    /// What the method replied.
    pub output: Vec<u8>,
    /// Empty on success.
    pub error_code: String,
    /// Empty on success.
    pub error_message: String,
}

record!(Reply {
    container,
    node,
    output,
    error_code,
    error_message
});

/// Returned as a method's error, it runs the call elsewhere instead and drops
/// its writes. The call must have been made with `?to=dynamic`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reroute {
    /// A value of `?to=`, or empty to go by `key`.
    pub to: String,
    /// The key that the call has from then on.
    pub key: Vec<u8>,
}

record!(Reroute { to, key });

impl fmt::Display for Reroute {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let key = self.key.escape_ascii();
        write!(f, "rerouted to {:?} with the key \"{key}\"", self.to)
    }
}

impl std::error::Error for Reroute {}

impl Plugin {
    /// Registers what is asked, again and again until it gives 0, before a
    /// container migrates or its node stops. Each asking is a transaction, so it
    /// can do some of the work. Calls wait meanwhile.
    pub fn on_work_remaining(self, f: impl Fn(&Context) -> Result<u64> + 'static) -> Self {
        self.on(Callback::WorkRemaining, move |c, ()| {
            let value = i64::try_from(f(c)?).unwrap_or(i64::MAX);
            Ok(Single { value })
        })
    }

    /// Registers what runs on a drained container just before it moves to a
    /// node. State moves by itself. An error keeps the container where it is.
    pub fn on_migrate(self, f: impl Fn(&Context, Node) -> Result + 'static) -> Self {
        self.on(Callback::Migrate, f)
    }

    /// Registers what runs once in each container for each node that joins.
    pub fn on_expand(self, f: impl Fn(&Context, Node) -> Result + 'static) -> Self {
        self.on(Callback::Expand, f)
    }

    /// Registers what picks the id of a candidate for a dead node's container,
    /// or `None` to leave that to the host. It has the pool's config, and no state.
    pub fn on_schedule_recover(
        self,
        f: impl Fn(&Context, Recovery) -> Result<Option<u64>> + 'static,
    ) -> Self {
        self.on(Callback::ScheduleRecover, move |c, recovery| {
            let value = f(c, recovery)?.map_or(-1, |id| id as i64);
            Ok(Single { value })
        })
    }

    /// Registers what folds the replies to a range or broadcast call of a method
    /// into one. It has the pool's config, and no state.
    pub fn on_aggregate<R: Into<Vec<u8>>>(
        self,
        method: &'static str,
        f: impl Fn(&Context, Vec<Reply>) -> Result<R> + 'static,
    ) -> Self {
        self.on_method(Callback::Aggregate, method, move |c, Single { value }| {
            f(c, value).map(R::into)
        })
    }
}
