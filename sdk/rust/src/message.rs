//! Messages between containers, topics and streams.

use crate::abi::Callback;
use crate::record::record;
use crate::{Code, Context, Plugin, Result};

/// What arrives at [`Plugin::on_message`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    /// `container`, `topic` or `stream`.
    pub source: String,
    /// The topic, or the stream's name.
    pub topic: String,
    /// The message's id.
    pub id: String,
    /// The sender, as `pool/container`, or a node's id.
    pub from: String,
    /// The key that picked this container.
    pub key: Vec<u8>,
    /// What was sent.
    pub body: Vec<u8>,
}

record!(Message {
    source,
    topic,
    id,
    from,
    key,
    body
});

/// What [`Context::send`] sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outgoing {
    /// Empty for the sender's own.
    pub pool: String,
    /// It picks the container.
    pub key: Vec<u8>,
    /// It tells the receiver what kind of message this is.
    pub topic: String,
    /// What is sent.
    pub body: Vec<u8>,
}

record!(Outgoing {
    pool,
    key,
    topic,
    body
});

/// What [`Context::publish`], [`Context::append`] or [`Context::record`] sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    /// `topic`, `stream` or `journal`.
    pub kind: String,
    /// The name of the topic or stream. The journal has none.
    pub name: String,
    /// What is sent.
    pub body: Vec<u8>,
}

record!(Publication { kind, name, body });

impl Context {
    /// Sends a message, when the call commits, to the container of `pool` that
    /// `key` picks. An empty `pool` is the sender's own.
    ///
    /// # Errors
    ///
    /// [`Code::Denied`] without a grant, [`Code::NotFound`] for an unknown pool,
    /// and [`Code::TooLarge`] for a body over 1 MiB, a key over 1 KiB or a topic
    /// over 128 bytes.
    pub fn send(
        &self,
        pool: &str,
        key: impl AsRef<[u8]>,
        topic: &str,
        body: impl AsRef<[u8]>,
    ) -> Result<(), Code> {
        self.link.send(Outgoing {
            pool: pool.into(),
            key: key.as_ref().into(),
            topic: topic.into(),
            body: body.as_ref().into(),
        })
    }

    /// Publishes to a topic's subscribers when the call commits.
    ///
    /// # Errors
    ///
    /// [`Code::Denied`] without a grant, [`Code::Invalid`] unless the name is 1 to
    /// 128 bytes with no control character, and [`Code::TooLarge`] for a body over 1 MiB.
    pub fn publish(&self, topic: &str, body: impl AsRef<[u8]>) -> Result<(), Code> {
        self.publish_as("topic", topic, body.as_ref())
    }

    /// Appends to a causal stream when the call commits.
    ///
    /// # Errors
    ///
    /// Those of [`publish`](Self::publish). A stream's name has only ASCII letters,
    /// digits and, after the first, `.`, `-` and `_`.
    pub fn append(&self, stream: &str, body: impl AsRef<[u8]>) -> Result<(), Code> {
        self.publish_as("stream", stream, body.as_ref())
    }

    pub(crate) fn publish_as(&self, kind: &str, name: &str, body: &[u8]) -> Result<(), Code> {
        self.link.publish(Publication {
            kind: kind.into(),
            name: name.into(),
            body: body.into(),
        })
    }
}

impl Plugin {
    /// Registers what takes messages from other containers, and from the topics
    /// and streams to which the pool subscribes. Its output, bytes or text, is the
    /// reply if the message was a bus request, and is otherwise dropped.
    ///
    /// One that fails is tried again under the pool's retry policy, and then
    /// becomes a dead letter. [`Permanent`](crate::Permanent) and
    /// [`RetryAfter`](crate::RetryAfter) change that for one failure.
    pub fn on_message<R: Into<Vec<u8>>>(
        self,
        f: impl Fn(&Context, Message) -> Result<R> + 'static,
    ) -> Self {
        self.on(Callback::Message, move |c, message| {
            f(c, message).map(R::into)
        })
    }
}
