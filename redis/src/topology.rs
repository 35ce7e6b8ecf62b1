//! What must stay the same in a cluster for tracking to be unbroken.
//!
//! A node says nothing when a slot leaves it, and the `redis` crate replaces connections in silence. So
//! each heartbeat takes a picture, and any change empties the local cache. Routing is left to that crate.

use std::collections::BTreeSet;

use crate::{Error, ErrorKind};

/// Empty for a single server.
#[derive(Default, PartialEq)]
pub(crate) struct Topology {
    /// The address of each primary, and its number for our connection.
    connections: BTreeSet<(String, i64)>,
    /// Each line of each primary's `CLUSTER NODES`, without the fields that change all the time.
    nodes: BTreeSet<Node>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Node {
    id: String,
    /// `ip:port@bus[,hostname]`
    address: String,
    flags: String,
    epoch: String,
    /// Ranges, and migrations such as `[5->-id]`.
    slots: Vec<String>,
}

impl Topology {
    pub(crate) fn new(
        connections: impl IntoIterator<Item = (String, i64)>,
        views: impl IntoIterator<Item = String>,
    ) -> Self {
        let node = |line: &str| {
            let fields: Vec<_> = line.split(' ').map(String::from).collect();
            let [id, address, flags, _, _, _, epoch, _, slots @ ..] = &fields[..] else {
                return None;
            };
            let [id, address, flags, epoch] = [id, address, flags, epoch].map(String::clone);
            Some(Node { id, address, flags, epoch, slots: slots.into() })
        };
        let nodes =
            views.into_iter().flat_map(|view| view.lines().filter_map(node).collect::<Vec<_>>());
        Self { connections: connections.into_iter().collect(), nodes: nodes.collect() }
    }

    /// Fails unless the heartbeat has reached every node that has slots.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let answered = self.nodes.iter().filter(|node| node.flags.contains("myself"));
        let answered: BTreeSet<_> = answered.map(|node| &*node.id).collect();
        let mut owners = self
            .nodes
            .iter()
            .filter(|node| !node.slots.iter().all(|it| it.starts_with('[')))
            .map(|node| &*node.id);
        let Some(id) = owners.find(|id| !answered.contains(id)) else { return Ok(()) };
        let address = self.nodes.iter().find(|node| node.id == id).map_or(id, |node| &node.address);
        let message = format!("the cluster's node {address} has slots, but is out of reach");
        Err(Error::new(ErrorKind::Connection, message))
    }

    /// Where to connect next time, should the node of the URL be gone.
    pub(crate) fn addresses(&self) -> BTreeSet<(String, u16)> {
        let addresses = self.nodes.iter().filter_map(|node| {
            let (socket, rest) = node.address.split_once('@')?;
            let (ip, port) = socket.rsplit_once(':')?;
            let port = port.parse().ok()?;
            Some([ip, rest.split(',').nth(1).unwrap_or("")].map(|host| (host.to_owned(), port)))
        });
        addresses.flatten().filter(|(host, _)| !host.is_empty()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen_by_a(pong: u32, slots: &str) -> Topology {
        let others = if slots == "0-16382" { " 16383" } else { "" };
        let view = format!(
            "a 127.0.0.1:1@9,one.test myself,master - 0 {pong} 1 connected {slots}\n\
             b ::1:2@8 master - 0 {pong} 2 connected{others}\n"
        );
        Topology::new([("127.0.0.1:1".to_owned(), 5)], [view])
    }

    #[test]
    fn only_roles_and_slots_count() {
        assert!(seen_by_a(1, "0-16383") == seen_by_a(2, "0-16383"));
        assert!(seen_by_a(1, "0-16383") != seen_by_a(1, "0-16382"));
        assert!(seen_by_a(1, "0-16383").check().is_ok());
        assert!(seen_by_a(1, "0-16382").check().unwrap_err().to_string().contains("::1:2"));
        let addresses =
            [("127.0.0.1", 1), ("one.test", 1), ("::1", 2)].map(|(host, port)| (host.into(), port));
        assert_eq!(seen_by_a(1, "0").addresses(), addresses.into());
    }
}
