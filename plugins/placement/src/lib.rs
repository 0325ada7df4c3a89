//! The stock placement policies. Each breaks ties by the lowest node id.

#![forbid(unsafe_code)]

use meshhost::{Node, Plugin, Recovery};

/// Picks one of the candidates, if there are any.
pub type Policy = fn(&Recovery) -> Option<&Node>;

/// Makes the plugin that places by a policy.
pub fn plugin(policy: Policy) -> Plugin {
    Plugin::new().on_schedule_recover(move |_, recovery| Ok(policy(&recovery).map(|node| node.id)))
}

/// Picks the node with the fewest containers.
pub fn least_loaded(recovery: &Recovery) -> Option<&Node> {
    recovery.candidates.iter().min_by_key(|node| rank(node))
}

/// Picks the least loaded node in the dead node's zone, or else of all.
pub fn same_zone(recovery: &Recovery) -> Option<&Node> {
    let home = zone(&recovery.dead);
    let away = |node| home.is_some() && zone(node) != home;
    let nodes = recovery.candidates.iter();
    nodes.min_by_key(|node| (away(node), rank(node)))
}

/// Picks the zone whose live nodes have the fewest containers in all, and then its
/// least loaded node. The nodes without a zone count as one zone.
pub fn spread(recovery: &Recovery) -> Option<&Node> {
    let nodes = || recovery.candidates.iter();
    let zone_load = |of| -> u64 {
        let members = nodes().filter(|node| zone(node) == of);
        members.map(|node| node.load).sum()
    };
    nodes().min_by_key(|node| (zone_load(zone(node)), rank(node)))
}

fn zone(node: &Node) -> Option<&str> {
    node.label("zone")
}

fn rank(node: &Node) -> (u64, u64) {
    (node.load, node.id)
}

#[cfg(test)]
mod tests {
    use super::*;
    use meshhost::testing::Host;

    /// Nodes are given as zone and load, and numbered from 1. An empty zone is no label.
    fn place(policy: Policy, dead_zone: &str, nodes: &[(&str, u64)]) -> Option<u64> {
        let node = |(id, &(zone, load)): (u64, &(&str, u64))| Node {
            id,
            load,
            labels: Vec::from_iter((!zone.is_empty()).then(|| ("zone".into(), zone.into()))),
            ..Node::default()
        };
        let mut recovery = Recovery {
            dead: node((99, &(dead_zone, 0))),
            candidates: (1..).zip(nodes).map(node).collect(),
            ..Recovery::default()
        };
        recovery.candidates.reverse(); // so that order does not stand in for id
        Host::new(plugin(policy))
            .schedule_recover(&recovery)
            .unwrap()
    }

    #[test]
    fn least_loaded_ignores_zones() {
        assert_eq!(
            place(least_loaded, "a", &[("a", 3), ("b", 1), ("", 1)]),
            Some(2)
        );
    }

    #[test]
    fn same_zone_stays_home_while_it_can() {
        let nodes = [("a", 9), ("b", 0), ("a", 8), ("", 1)];
        assert_eq!(place(same_zone, "a", &nodes), Some(3));
        assert_eq!(place(same_zone, "gone", &nodes), Some(2));
        assert_eq!(place(same_zone, "", &nodes), Some(2));
    }

    #[test]
    fn spread_weighs_zones_before_nodes() {
        assert_eq!(
            place(spread, "a", &[("a", 0), ("a", 9), ("b", 5), ("b", 3)]),
            Some(4)
        );
        assert_eq!(place(spread, "a", &[("", 2), ("", 2), ("b", 3)]), Some(3));
        assert_eq!(place(spread, "a", &[("a", 2), ("b", 1), ("b", 1)]), Some(2));
    }

    #[test]
    fn without_candidates_there_is_no_choice() {
        for policy in [least_loaded, same_zone, spread] {
            assert_eq!(place(policy, "a", &[]), None);
        }
    }
}
