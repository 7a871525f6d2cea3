//! The application. Publishers overlap, so ids, commits and visibility each have their own order.

use std::{sync::Arc, time::Duration};

use pg_tide::{
    message::{Lsn, MessageId, Timestamp},
    wal::frame::{Frame, SigningKey},
};
use tokio::time::sleep;

use super::{
    database::{Commit, Database, Row, State, outbox_id},
    lag, one_in,
    sink::POISON,
};
use crate::faults::checker::{Committed, Fingerprint};

struct Draft {
    id: i64,
    outbox: usize,
    key: Option<u32>,
}

/// Each publisher has keys of its own, as if it held their rows' locks.
pub async fn publish(database: Arc<Database>, publisher: u32, transactions: usize) {
    for _ in 0..transactions {
        let connection = database.connect().await;
        let mut drafts = Vec::new();
        for _ in 0..fastrand::usize(1..=3) {
            let key = (!one_in(8)).then(|| publisher * 2 + fastrand::u32(..2));
            drafts.push(draft(&mut database.state(), usize::from(one_in(4)), key));
            lag().await;
        }
        sleep(Duration::from_millis(fastrand::u64(..60))).await;
        if connection.boot.is_cancelled() || one_in(10) {
            continue;
        }
        commit(&database, &drafts);
        lag().await;
        reveal(&database, &drafts);
    }
}

/// One message, with no fault left to excuse its absence.
pub fn publish_last(database: &Database, outbox: usize) {
    let drafts = [draft(&mut database.state(), outbox, None)];
    commit(database, &drafts);
    reveal(database, &drafts);
}

fn draft(state: &mut State, outbox: usize, key: Option<u32>) -> Draft {
    state.last_id += 1;
    let id = state.last_id;
    Draft { id, outbox, key }
}

fn commit(database: &Database, drafts: &[Draft]) {
    let state = &mut *database.state();
    // One transaction's end can be the next one's commit.
    let lsn = Lsn(state.wal_end.0 + fastrand::choice([0, 0, 80, 300_000]).unwrap());
    let xid = drafts[0].id as u32;
    let mut frames = Vec::new();
    for &Draft { id, outbox, key } in drafts {
        let name = key.map(|key| key.to_string());
        let headers = (name.as_ref()).map_or("{}".into(), |key| format!(r#"{{"key": "{key}"}}"#));
        let payload = format!("\"{}{id}\"", if one_in(25) { POISON } else { "" });
        let mut frame = Frame {
            outbox: outbox_id(outbox),
            id: MessageId(id),
            xid: xid.into(),
            created_at: Timestamp(0),
            kind: Default::default(),
            writer: None,
            text: (!one_in(10)).then_some((headers.as_bytes(), payload.as_bytes())),
        };
        frames.push(database.key.sign(frame.to_bytes()));
        if one_in(16) {
            frame.id.0 += 1000;
            frames.push(SigningKey::new(b"another key").sign(frame.to_bytes()));
            frames.extend(state.wal.last().map(|earlier| earlier.frames[0].clone()));
        }

        state.histories[outbox].committed.push(Committed {
            message: Fingerprint::of(id, name.as_deref(), payload.as_bytes()),
            key,
            after_the_faults: state.is_calm,
        });
        let row = Row {
            outbox,
            headers,
            payload,
            lsn,
            xid: xid.into(),
            is_visible: false,
        };
        state.rows.insert(id, row);
    }
    let end = Lsn(lsn.0 + 40);
    state.wal.push(Commit {
        lsn,
        end,
        xid,
        frames,
    });
    state.wal_end = end;
    state.sync();
    database.wal_grew.notify_waiters();
}

fn reveal(database: &Database, drafts: &[Draft]) {
    let mut state = database.state();
    for draft in drafts {
        state.rows.get_mut(&draft.id).unwrap().is_visible = true;
    }
}
