//! Tests of the hand-over's format, which must stay compatible with released versions.

use std::fs::File;
use std::io::{Read, Write};

use super::codec::write_sized;
use super::framing::{decode, encode, read_messages};
use super::message::{
    ClientProtocol, DescriptorIndex, Ends, FIRST_OPTIONAL_KIND, ItemBatch, ItemPass, PendingKeys,
    Want,
};
use super::*;
use crate::clock::Now;
use crate::net::AddressOrigin;
use crate::persist::Continuation;
use crate::persist::record::{Deadline, ReplicationId};
use crate::replication::{Appointment, EarlierRun, History, Position, ReplicaPosition};

const VERSION_1: &[u8] = include_bytes!("../../tests/fixtures/handover-1");

fn bytes(text: &str) -> Box<[u8]> {
    text.as_bytes().into()
}

/// Returns an example of each message and of each enum variant, as in the fixture of version 1.
fn messages_of_version_1() -> Vec<Message> {
    let offer = |supervision| Offer {
        version: 1,
        item_channel: DescriptorIndex(0),
        ports: Vec::from(
            [
                AddressOrigin::Settings,
                AddressOrigin::FreePort,
                AddressOrigin::Supervisor,
            ]
            .map(|origin| OpenPort {
                origin,
                sockets: vec![DescriptorIndex(1), DescriptorIndex(2)],
            }),
        ),
        storage: vec![OptionValue {
            name: "--journal".into(),
            value: "on".into(),
        }],
        supervision,
        keeper: Some(DescriptorIndex(3)),
        log_file: Some(OpenFile {
            path: bytes("/log"),
            file: DescriptorIndex(4),
        }),
        pid_file: None,
        is_dumpable: true,
    };
    let state = CacheState {
        cache: Continuation {
            cas_floor: 11,
            flush_due: Deadline(12),
            replication_id: ReplicationId { id: 13, parent: 14 },
        },
        replication: Position {
            run_id: Some(15),
            replica: Some(ReplicaPosition {
                run_id: 16,
                offset: 17,
                has_copy: true,
                current_at_unix_ms: 18,
            }),
            is_promoted: false,
        },
    };
    let client = |dialogue| ClientHandover {
        socket: DescriptorIndex(0),
        port: 2,
        dialogue,
    };
    let mut messages = vec![
        Message::Hello(Hello {
            pid: 4242,
            oldest_version: 1,
            newest_version: 2,
            record_version: 3,
        }),
        Message::Failed("a reason".into()),
        Message::Ready(()),
        Message::Backlog(BacklogChunk {
            offset: 10,
            bytes: bytes("frames"),
        }),
        Message::State(state),
        Message::Client(client(None)),
        Message::End(()),
    ];
    let supervisions = [
        Supervision::Detached,
        Supervision::Notified,
        Supervision::Parent,
    ];
    messages.extend(supervisions.map(offer).map(Message::Offer));
    messages.extend(dialogues().map(|it| Message::Client(client(Some(it)))));
    messages.extend([ItemPass::Stubs, ItemPass::All].map(|others| {
        let keys = vec![bytes("a"), bytes("bc")];
        Message::Want(Want { keys, others })
    }));
    messages.extend([Ends::Nothing, Ends::Answer, Ends::Pass].map(|ends| {
        let records = bytes("records");
        Message::Items(ItemBatch { ends, records })
    }));
    messages
}

fn dialogues() -> [Dialogue; 4] {
    let plain = |protocol| Dialogue {
        protocol,
        has_logged_in: protocol == ClientProtocol::Text,
        keys: None,
        skips_line: false,
        skips_bytes: 0,
        input: bytes("input"),
        output: bytes("output"),
    };
    let keys = Some(PendingKeys {
        with_cas: true,
        touch: Some(Deadline(5000)),
        has_begun: false,
    });
    [
        plain(ClientProtocol::Undecided),
        Dialogue {
            keys,
            ..plain(ClientProtocol::Text)
        },
        Dialogue {
            skips_line: true,
            ..plain(ClientProtocol::Text)
        },
        Dialogue {
            skips_bytes: 19,
            ..plain(ClientProtocol::Binary)
        },
    ]
}

#[test]
fn version_1_is_read_and_written_as_it_was_released() {
    let messages = messages_of_version_1();
    let written = Vec::from_iter(messages.iter().flat_map(|it| encode(it, 0)));
    assert_eq!(read_messages(VERSION_1), messages);
    assert!(written == VERSION_1);
}

#[test]
fn the_optional_history_is_read_and_written_as_it_was_released() {
    let fixture = include_bytes!("../../tests/fixtures/handover-1-history");
    let message = Message::History(History {
        earlier_runs: vec![EarlierRun {
            run_id: 1,
            end_offset: 2,
        }],
        appointment: Some(Appointment {
            primary: Some("b:1".into()),
            replica_of: None,
        }),
    });
    assert!(encode(&message, 0) == fixture);
    assert_eq!(read_messages(fixture), [message]);
}

#[test]
fn a_connection_comes_back_from_its_message_in_a_process_with_another_uptime() {
    for dialogue in dialogues() {
        for now in [Now::new(1, 1000), Now::new(90_000, 2000)] {
            assert_eq!(
                Dialogue::of(dialogue.clone().into_suspended(now), now),
                dialogue
            );
        }
    }
}

fn raw_message(kind: u32, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut message = u64::from(kind).to_le_bytes().to_vec();
    write_sized(&mut message, body);
    message
}

#[test]
fn added_fields_and_optional_messages_are_passed_over_but_no_other_message_is() {
    let fields = [7u64, 1, 1, 3, 99].map(u64::to_le_bytes);
    let hello = raw_message(1, |body| {
        write_sized(body, |it| it.extend(fields.as_flattened()))
    });
    let optional = raw_message(FIRST_OPTIONAL_KIND + 99, |body| body.extend(b"anything"));
    let [Message::Hello(hello)] = &read_messages(&[optional, hello].concat())[..] else {
        panic!("the greeting was not read");
    };
    assert_eq!((hello.pid, hello.record_version), (7, 3));
    assert!(decode(&mut &raw_message(FIRST_OPTIONAL_KIND - 1, |_| {})[..]).is_err());
}

#[test]
fn a_stream_that_is_cut_anywhere_gives_only_whole_messages() {
    let messages = messages_of_version_1();
    for len in 0..VERSION_1.len() {
        let read = read_messages(&VERSION_1[..len]);
        assert!(read.len() < messages.len() && messages.starts_with(&read));
    }
}

#[test]
fn the_newest_common_version_is_spoken() {
    let common = |oldest_version, newest_version| {
        let hello = Hello {
            oldest_version,
            newest_version,
            ..Hello::own()
        };
        hello.common_version()
    };
    assert_eq!(common(1, VERSION + 5), Some(VERSION));
    assert_eq!(common(VERSION + 1, VERSION + 5), None);
}

#[test]
fn more_descriptors_than_the_kernel_takes_at_once_arrive_in_their_slots() {
    let (sender, receiver) = Channel::pair().unwrap();
    let (mut reader, writer) = std::io::pipe().unwrap();
    let mut attached = Attachments::default();
    (0..300).for_each(|_| _ = attached.add(&reader));
    let slot = attached.add(&writer);
    sender.send_with(&Message::Ready(()), &attached).unwrap();
    sender.send(&Message::End(())).unwrap();

    let receiver = Channel::from(receiver);
    let (_, mut descriptors) = receiver.receive().unwrap();
    descriptors
        .take::<File>(slot)
        .unwrap()
        .write_all(b"x")
        .unwrap();
    assert_eq!(reader.read(&mut [0; 2]).unwrap(), 1);
    assert!(descriptors.take::<File>(slot).is_err());
    assert_eq!(receiver.receive().unwrap().0, Message::End(()));
}
