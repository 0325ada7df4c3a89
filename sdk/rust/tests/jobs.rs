//! Jobs as a plugin sees them, on the fake host.

#![forbid(unsafe_code)]

use meshhost::testing::{Failure, Host};
use meshhost::{Job, More, Plugin, Result};

fn job(host: &Host) -> Job {
    Job {
        name: "sweep".into(),
        scheduled: host.now,
        input: "done".into(),
        checkpoint: vec![],
    }
}

#[test]
fn each_step_commits_and_a_failed_run_resumes() {
    let mut host = Host::new(Plugin::new().on_job(|c, job| {
        assert_eq!((job.name.as_str(), job.scheduled), ("sweep", c.now()));
        c.put(&job.checkpoint, "");
        match job.checkpoint.len() {
            2 if c.config("mended").is_none() => Err("broken".into()),
            3 => Ok(job.input),
            step => Err(More(vec![b'x'; step + 1]).into()),
        }
    }));
    let mut job = job(&host);
    assert_eq!(host.run_job(&mut job), Err(Failure::Error("broken".into())));
    assert_eq!((host.state.len(), &job.checkpoint[..]), (2, &b"xx"[..]));
    host.config.insert("mended".into(), String::new());
    assert_eq!(host.run_job(&mut job), Ok(Some("done".into())));
    assert_eq!(host.state.len(), 4);
}

#[test]
fn a_checkpoint_has_a_limit() {
    let mut host = Host::new(Plugin::new().on_job(|c, job| -> Result<String> {
        c.put(job.checkpoint.len().to_string(), "");
        Err(More(vec![0; (job.checkpoint.len() + 1).max(64 << 10)]).into())
    }));
    let mut job = job(&host);
    assert!(matches!(host.run_job(&mut job), Err(Failure::TooLarge(_))));
    assert_eq!((host.state.len(), job.checkpoint.len()), (1, 64 << 10));
}

#[test]
fn a_method_is_no_job() {
    let mut host = Host::new(Plugin::new().method("m", |c, _| -> Result<String> {
        c.put("k", "");
        Err(More(vec![]).into())
    }));
    assert!(matches!(host.call("m", "", ""), Err(Failure::Error(_))));
    assert!(host.state.is_empty());
    assert_eq!(host.run_job(&mut job(&host)), Ok(None));
}
