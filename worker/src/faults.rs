//! How a worker fails.

/// A panic on any thread ends the process, so that no other thread is left waiting for it.
pub fn abort_on_panic() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        std::process::abort();
    }));
}

/// For the fault tests, in debug builds only: `LJCOORD_FAULT=NODE:STAGE:kill|stop|panic`.
pub fn inject(node: usize, stage: &str) {
    let wanted =
        || std::env::var("LJCOORD_FAULT").ok()?.strip_prefix(&format!("{node}:{stage}:")).map(String::from);
    match cfg!(debug_assertions).then(wanted).flatten().as_deref() {
        Some("panic") => panic!("injected fault"),
        Some(signal) => ljcoord_shm::process::raise(&format!("SIG{}", signal.to_uppercase())),
        None => {}
    }
}
