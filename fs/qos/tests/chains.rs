//! Small reads that are links of a chain, on a disk that streams keep busy.

use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::request::{Class, Operation, PIECE_BYTES, Request};
use tactfs_qos::scheduler::{Poll, Scheduler};

/// The offsets in the order of service. Every third small read goes through `submit`, and has `class`.
fn order_of_service(class: Class, submit: impl Fn(&mut Scheduler<()>, Request)) -> Vec<u64> {
    let model = DiskModel::hdd_7200();
    let (mut scheduler, size) = (Scheduler::new(model.clone()), model.size_bytes());
    let read = |offset, bytes, class| Request { operation: Operation::Read, offset, bytes, class };
    let (mut now_s, mut head, mut order) = (0.0, 0, Vec::new());
    let (mut pieces, mut pieces_served, mut small_reads) = (0, 0, 0);
    while now_s < 25.0 {
        while pieces < pieces_served + 4 {
            pieces += 1;
            let class = Class::Continuous { deadline_s: now_s + 0.5 };
            scheduler.handle_request(read(pieces % 16 * size / 200, PIECE_BYTES, class), ());
        }
        if now_s >= 5.0 + (small_reads / 2) as f64 + 0.03 * (small_reads % 2) as f64 {
            small_reads += 1;
            let offset = size / 2 + small_reads * 100_000;
            match small_reads % 3 {
                0 => submit(&mut scheduler, read(offset, 50_000, class)),
                _ => _ = scheduler.handle_request(read(offset, 50_000, Class::Interactive), ()),
            }
        }
        let Poll::Serve(transfer) = scheduler.poll(now_s) else { panic!("a disk with work is idle") };
        let Request { offset, bytes, class, .. } = transfer.request;
        now_s += model.position_s(head, offset) + model.transfer_s(offset, bytes);
        pieces_served += u64::from(matches!(class, Class::Continuous { .. }));
        head = offset + bytes;
        order.push(offset);
        scheduler.handle_completion(now_s, transfer.receipt);
    }
    order
}

fn plain(scheduler: &mut Scheduler<()>, request: Request) {
    scheduler.handle_request(request, ());
}

fn chained(scheduler: &mut Scheduler<()>, request: Request) {
    scheduler.handle_chained_request(request, ());
}

#[test]
fn a_chained_read_is_served_as_a_hurried_one() {
    let hurried = order_of_service(Class::Interactive, |scheduler, request| {
        plain(scheduler, request);
        scheduler.hurry();
    });
    assert_eq!(order_of_service(Class::Interactive, chained), hurried);
    assert_ne!(order_of_service(Class::Interactive, plain), hurried);
}

#[test]
fn a_chain_that_is_not_interactive_hurries_nothing() {
    assert_eq!(order_of_service(Class::Probe, chained), order_of_service(Class::Probe, plain));
}
