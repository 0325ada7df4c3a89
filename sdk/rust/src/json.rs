//! JSON for methods and state, with the feature `serde`.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{from_slice, to_vec};

use crate::record::text;
use crate::{Context, Plugin, Result};

impl Plugin {
    /// Registers a method whose body and reply are JSON. An empty body counts as
    /// `null`, or as `{}` if `In` does not take that.
    pub fn json_method<In: DeserializeOwned, Out: Serialize>(
        self,
        name: &'static str,
        f: impl Fn(&Context, In) -> Result<Out> + 'static,
    ) -> Self {
        self.method(name, move |c, body| {
            let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
            let input = match body.trim_ascii() {
                [] => from_slice(b"null").or_else(|_| from_slice(b"{}")),
                _ => from_slice(body),
            };
            let input =
                input.map_err(|e| format!("the body is not the JSON that {name} takes: {e}"))?;
            Ok(to_vec(&f(c, input)?)?)
        })
    }
}

impl Context {
    /// Reads a state value as JSON.
    pub fn get_json<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        let key = key.as_ref();
        let value = self.get(key).map(|json| from_slice(&json)).transpose();
        value.map_err(|e| format!("the state under {:?}: {e}", text(key)).into())
    }

    /// Writes a state value as JSON.
    pub fn put_json<T: Serialize + ?Sized>(&self, key: impl AsRef<[u8]>, value: &T) -> Result {
        self.put(key, to_vec(value)?);
        Ok(())
    }
}
