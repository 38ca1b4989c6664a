//! Making system calls fail for the binary and its workers.

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};

/// Runs `work` while a system call fails with `errno`: always, or if there are `rules`, where one matches.
pub fn failing<T: Send>(
    call: i64,
    rules: Vec<SeccompRule>,
    errno: i32,
    work: impl FnOnce() -> T + Send,
) -> T {
    let failure = SeccompAction::Errno(errno as u32);
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new([(call, rules)].into(), SeccompAction::Allow, failure, architecture);
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    // The filter holds for one thread and the processes that it starts.
    let filtered = || {
        seccompiler::apply_filter(&program).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(filtered).join().unwrap())
}

/// The rules that match a call by one of its arguments, counted from 0.
pub fn where_argument(number: u8, comparison: SeccompCmpOp, value: u64) -> Vec<SeccompRule> {
    let condition = SeccompCondition::new(number, SeccompCmpArgLen::Dword, comparison, value).unwrap();
    vec![SeccompRule::new(vec![condition]).unwrap()]
}
