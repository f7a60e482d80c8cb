//! Disks, files and clocks that go wrong.

use std::fs;
use std::io::Write;

use bhub::{Key, Status};

use super::*;

#[tokio::test]
async fn a_failing_disk_refuses_new_mail_loses_none_and_leaves_live_messages_flowing() {
    for (fault, status, saying) in [
        ("full", Status::NO_BUFFER, "the disk is full"),
        ("read_only", Status::NO_BUFFER, "cannot be written"),
        ("failing_sync", Status::CONNECTION_ERROR, "failed a sync"),
    ] {
        let site = Site::new(&config(""));
        let hub = site.start_on_test_disk().await;
        let ((key, to), mut bystander) = (away(&hub).await, hub.client().await);
        let client =
            hub.builder().timeout(std::time::Duration::from_secs(1)).connect(&hub.address()).await.unwrap();
        let sender = client.to(&to).keep();
        sender.send("before").await.unwrap();
        site.set_disk_fault(fault, true);
        let error = sender.send_with_id([1; 16], "during").await.unwrap_err();
        assert!(
            error.to_string().contains(saying)
                && error.may_have_arrived() == (status == Status::CONNECTION_ERROR),
            "{error}"
        );
        assert_relays(&mut bystander).await;
        hub.process.logged(saying).await;
        assert!(hub.site.bhd(&["status"]).await.success().contains("NOT STORING"));

        site.set_disk_fault(fault, false);
        eventually(async || {
            sender.send_with_id([1; 16], "after").await.is_ok_and(|receipt| !receipt.is_repeat())
        })
        .await;
        hub.process.logged("mail again").await;
        let (hub, key) = (hub.crash_and_restart().await, key);
        let (_owner, mut inbox) = open(&hub, &key).await;
        next(&mut inbox, "before").await;
        next(&mut inbox, "after").await;
        assert_eq!(mail_status(&hub).await["messages"], 2);
    }
}

#[tokio::test]
async fn a_fault_is_seen_to_be_over_with_no_new_mail() {
    let site = Site::new(&config(""));
    let hub = site.start_on_test_disk().await;
    let sender = hub.client().await.0.to(&away(&hub).await.1).keep();
    site.set_disk_fault("read_only", true);
    sender.send("").await.unwrap_err();
    site.set_disk_fault("read_only", false);
    hub.process.logged("mail again").await;
}

/// A small file system in memory, while this lasts.
struct Mounted(std::path::PathBuf);

impl Drop for Mounted {
    fn drop(&mut self) {
        let _it_may_not_be_mounted = std::process::Command::new("umount").arg("-l").arg(&self.0).status();
    }
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn mail_is_marked_and_the_hub_restarts_while_another_program_takes_all_free_space() {
    let site = Site::new(&config(""));
    let disk = Mounted(site.path("mail"));
    fs::create_dir(&disk.0).unwrap();
    assert!(
        site.command("mount")
            .args(["-t", "tmpfs", "-o", "size=32m", "tmpfs", "mail"])
            .status()
            .await
            .unwrap()
            .success()
    );
    let hub = site.start().await;
    let (key, to) = away(&hub).await;
    let (sender, mut receipts) = (hub.client().await.0.to(&to).keep().clear(), Vec::new());
    for number in 0..2000 {
        receipts.push(sender.start(numbered(number)).await.unwrap());
    }
    futures_util::future::try_join_all(receipts).await.unwrap();

    let mut other = fs::File::create(site.path("mail/other")).unwrap();
    let mut fill = move || while other.write_all(&[0; 4096]).is_ok() {};
    fill();
    eventually(async || !site.path("mail/reserve").exists()).await;
    hub.site.bhd(&["mailbox", "list"]).await.success();
    fill();
    let read = async |hub: &Daemon, numbers: std::ops::Range<u64>| {
        let (owner, mut inbox) = open(hub, &key).await;
        for number in numbers {
            let message = soon(inbox.recv()).await.unwrap();
            assert_eq!(number_of(message.payload()), number);
            message.done();
        }
        soon(owner.flush_marks()).await.unwrap();
    };
    read(&hub, 0..1000).await;
    hub.stop().await;
    site.bhd(&["mailbox", "backup", "copy.db"]).await.success();
    fill();
    read(&site.start().await, 1000..2000).await;
}

#[tokio::test]
async fn a_disk_that_hangs_delays_only_kept_messages_even_on_their_own_connection() {
    let site = Site::new(&config("[limits]\nqueue = \"64 KiB\""));
    let hub = site.start_on_test_disk().await;
    let ((key, to), mut client) = (away(&hub).await, hub.client().await);
    let (sender, mut receipts) = (client.0.to(&to).keep().clear().wait_for_room(PATIENCE), Vec::new());
    site.set_disk_fault("hanging", true);
    for number in 0..500 {
        receipts.push(sender.start(numbered(number)).await.unwrap());
    }
    eventually(async || hub.status().await["totals"]["messages_in"].as_u64() >= Some(500)).await;
    assert_relays(&mut client).await;
    hub.process.logged("the disk does not answer").await;
    assert!(hub.site.bhd(&["status"]).await.success().contains("NOT STORING"));
    site.set_disk_fault("hanging", false);
    hub.process.logged("mail again").await;
    let (_owner, mut inbox) = open(&hub, &key).await;
    for (number, receipt) in (0..).zip(receipts) {
        soon(receipt).await.unwrap();
        assert_eq!(number_of(soon(inbox.recv()).await.unwrap().payload()), number);
    }
}

#[tokio::test]
async fn a_damaged_or_newer_file_stops_the_start_and_stays_as_it_is() {
    let hub = hub("").await;
    let (site, sender) = (hub.site.clone(), hub.client().await.0.to(&away(&hub).await.1).keep());
    for number in 0..100 {
        sender.send(numbered(number)).await.unwrap();
    }
    site.bhd(&["--admin-socket", "other"]).await.assert_fails(1, "another hub keeps its mail in");
    hub.stop().await;
    let good = fs::read(site.path("mail/mail.db")).unwrap();
    let changed = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    for (file, saying) in [
        (Vec::new(), "is damaged"),
        (vec![b'x'; 5000], "is damaged"),
        (good[..good.len() / 2].to_vec(), "is damaged"),
        (changed(good.len() - 16_384, &[0xff; 8192]), "is damaged"),
        (changed(60, &[0, 0, 0, 2]), "has format 2"),
    ] {
        site.write("mail/mail.db", &file);
        site.bhd(&[]).await.assert_fails(1, saying);
        assert!(fs::read(site.path("mail/mail.db")).unwrap() == file);
    }
    site.bhd(&["--check"]).await.assert_fails(1, "has format 2");
    Site::new(&config("").replace("\"mail\"", "\"/proc/mail\""))
        .bhd(&[])
        .await
        .assert_fails(1, "cannot keep mail in /proc/mail");
}

#[tokio::test]
async fn a_damaged_payload_is_set_aside_and_not_delivered() {
    let hub = hub("").await;
    let (site, (key, to)) = (hub.site.clone(), away(&hub).await);
    for text in ["open the door", "second"] {
        hub.client().await.0.to(&to).keep().clear().send(text).await.unwrap();
    }
    hub.stop().await;
    let mut file = fs::read(site.path("mail/mail.db")).unwrap();
    let at = memchr::memmem::find(&file, b"open the door").unwrap();
    file[at] ^= 1;
    site.write("mail/mail.db", file);
    let hub = site.start().await;
    next(&mut open(&hub, &key).await.1, "second").await;
    hub.process.logged("it is damaged on the disk").await;
}

#[tokio::test]
async fn no_mail_is_accepted_into_a_file_that_has_been_deleted_or_overwritten() {
    let changes: [fn(&Site); 3] = [
        |site| site.write("mail/mail.db-wal", ""),
        |site| fs::remove_dir_all(site.path("mail")).unwrap(),
        |site| site.write("mail/mail.db", "overwritten"),
    ];
    for change in changes {
        let hub = hub("").await;
        let sender = hub.client().await.0.to(&away(&hub).await.1).keep();

        eventually(async || {
            change(&hub.site);
            sender.send("").await.is_err_and(|error| error.to_string().contains("deleted or replaced"))
        })
        .await;
    }
}

#[tokio::test]
async fn the_file_does_not_grow_while_mail_is_done_and_shrinks_when_it_is_idle() {
    let (hub, key) = (hub("").await, Key::generate());
    let (owner, mut inbox) = open(&hub, &key).await;
    let (sender, len) = (owner.to(&owner.address()).keep().clear(), || {
        fs::metadata(hub.site.path("mail/mail.db")).unwrap().len()
    });
    for _ in 0..3 {
        for _ in 0..20 {
            sender.send(vec![0; 1 << 20]).await.unwrap();
        }
        for _ in 0..20 {
            soon(inbox.recv()).await.unwrap().done();
        }
        owner.flush_marks().await.unwrap();
        assert!(len() < 24 << 20);
    }
    eventually(async || len() < 12 << 20).await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_clock_that_jumps_is_logged_and_expires_nothing_but_a_real_stop_counts() {
    let site = Site::new(&config("abandoned_after = \"1d\""));
    let start = async |clock| {
        site.write("clock", clock);
        site.start_with(site.bhd_with_a_false_clock(&[])).await
    };
    let hub = start("+0").await;
    let (key, to) = away(&hub).await;
    let sender = hub.client().await.0.to(&to).clear();
    sender.clone().keep_for(std::time::Duration::from_hours(1)).send("an hour").await.unwrap();
    sender.keep().send("a week").await.unwrap();
    site.write("clock", "+30d");
    hub.process.logged("the clock has jumped by 259").await;
    site.write("clock", "+0");
    hub.process.logged("the clock has jumped by -259").await;
    hub.stop().await;

    let hub = start("+3650d").await;
    hub.process.logged("since the hub last ran").await;
    next(&mut open(&hub, &key).await.1, "an hour").await;
    hub.stop().await;

    let hub = start("+3652d").await;
    hub.process.logged("removed 1 expired message").await;
    next(&mut open(&hub, &key).await.1, "a week").await;
}

#[tokio::test]
async fn a_backup_repairs_a_file_with_a_damaged_page() {
    let hub = hub("").await;
    let (site, (key, to)) = (hub.site.clone(), away(&hub).await);
    let sender = hub.client().await.0.to(&to).keep().clear();
    for number in 0..100 {
        sender.send([&numbered(number)[..], format!("<{number}>").as_bytes()].concat()).await.unwrap();
    }
    drop(open(&hub, &key).await);
    hub.stop().await;
    let mut file = fs::read(site.path("mail/mail.db")).unwrap();
    let page = memchr::memmem::find(&file, b"<50>").unwrap() / 8192 * 8192;
    file[page..page + 8192].fill(0);
    site.write("mail/mail.db", file);
    assert!(site.bhd(&["mailbox", "backup", "copy.db"]).await.success().contains("is damaged"));
    fs::remove_dir_all(site.path("mail")).unwrap();
    fs::create_dir(site.path("mail")).unwrap();
    fs::copy(site.path("copy.db"), site.path("mail/mail.db")).unwrap();

    let hub = site.start().await;
    let ((owner, mut inbox), mut got) = (open(&hub, &key).await, Vec::new());
    while got.last() != Some(&99) {
        let message = soon(inbox.recv()).await.unwrap();
        got.push(number_of(message.payload()));
        message.done();
    }
    owner.flush_marks().await.unwrap();
    assert!(got.len() > 90 && got.is_sorted() && !got.contains(&50), "{got:?}");
    eventually(async || mail_status(&hub).await["totals"]["set_aside"] == 100 - got.len()).await;
    hub.site.bhd(&["mailbox", "purge", to.as_str()]).await.success();
}
