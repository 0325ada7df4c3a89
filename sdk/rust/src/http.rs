//! Outbound HTTP.

use crate::record::record;
use crate::{Code, Context};

/// What [`Context::fetch`] sends.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Request {
    /// Such as `GET`.
    pub method: String,
    /// An `http` or `https` URL.
    pub url: String,
    /// Names and values. A name may repeat.
    pub headers: Vec<(String, String)>,
    /// It may be empty.
    pub body: Vec<u8>,
}

record!(Request {
    method,
    url,
    headers,
    body
});

impl Request {
    /// Makes a request with no headers and no body.
    pub fn new(method: impl Into<String>, url: impl Into<String>) -> Self {
        Request {
            method: method.into(),
            url: url.into(),
            headers: Vec::new(),
            body: Vec::new(),
        }
    }

    /// Adds a header.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the body.
    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }
}

/// What a server replied.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Response {
    /// Such as 200.
    pub status: u64,
    /// Names, in lower case, and values.
    pub headers: Vec<(String, String)>,
    /// The whole body.
    pub body: Vec<u8>,
}

record!(Response {
    status,
    headers,
    body
});

impl Response {
    /// Gives the first value of a header, whatever the case of its name.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter();
        let (_, value) = headers.find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        Some(value)
    }
}

impl Context {
    /// Makes an HTTP request at once. It is no part of the transaction: it stays
    /// made if the call fails later. Any status is a response.
    ///
    /// # Errors
    ///
    /// [`Code::Denied`] unless the pool is granted the host.
    pub fn fetch(&self, request: &Request) -> Result<Response, Code> {
        self.link.fetch(request)
    }
}
