//! How a worker fails.

use ljcoord_kernels::Tuple;
use ljcoord_protocol::Area;

use crate::StageContext;

/// A panic on any thread ends the process, so that no other thread is left waiting for it.
pub fn abort_on_panic() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        std::process::abort();
    }));
}

/// For the fault tests, in debug builds only: `LJCOORD_FAULT=NODE:STAGE:kill|stop|panic|rekey|renumber`.
/// The last two change the key or the payload of the node's first tuple of S.
pub fn inject(StageContext { node, areas, .. }: &mut StageContext, stage: &str) {
    let node = node.number;
    let wanted =
        || std::env::var("LJCOORD_FAULT").ok()?.strip_prefix(&format!("{node}:{stage}:")).map(String::from);
    match cfg!(debug_assertions).then(wanted).flatten().as_deref() {
        Some("panic") => panic!("injected fault"),
        Some("rekey") => areas.writing(Area::S, |s: &mut [Tuple], _| s[0].key = u64::MAX),
        Some("renumber") => areas.writing(Area::S, |s: &mut [Tuple], _| s[0].payload = u64::MAX),
        Some(signal) => ljcoord_shm::process::raise(&format!("SIG{}", signal.to_uppercase())),
        None => {}
    }
}
