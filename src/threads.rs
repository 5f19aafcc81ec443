//! Keeping decoding and counting off the host's async runtime.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::LazyLock;

use datafusion::common::{Result, exec_datafusion_err};
use futures::channel::oneshot;
use futures::future::poll_fn;
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

/// A thread for each core. Tokio's blocking pool would spread the work over many more, and an
/// allocator keeps a heap for each. Rayon's global pool may be busy with the host's own work.
static POOL: LazyLock<Result<ThreadPool, ThreadPoolBuildError>> = LazyLock::new(|| {
    ThreadPoolBuilder::new().thread_name(|index| format!("ndv-sampler-{index}")).stack_size(16 << 20).build()
});

thread_local! {
    /// Whether this thread is polling a future for [`in_place`], and whether it is doing that one's work.
    static IS_IN_PLACE: Cell<bool> = const { Cell::new(false) };
    static IS_WORKING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `future`. If it `is_brief`, it does its own decoding and counting, as a query's operators do. Starting
/// other threads, and giving each a heap, would cost as much as the work.
pub(crate) async fn in_place<T>(is_brief: bool, future: impl Future<Output = T>) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_IN_PLACE.set(self.0);
        }
    }
    let mut future = pin!(future);
    poll_fn(|context| {
        let _restore = Restore(IS_IN_PLACE.replace(is_brief));
        future.as_mut().poll(context)
    })
    .await
}

pub(crate) fn thread_count() -> usize {
    POOL.as_ref().map_or(1, ThreadPool::current_num_threads)
}

/// For a panic hook: whether the panic will be turned into an error, and so need not be printed.
pub(crate) fn is_decoding() -> bool {
    IS_WORKING.get() || std::thread::current().name().is_some_and(|name| name.starts_with("ndv-sampler-"))
}

/// Runs `work` on another thread, unless the caller is [`in_place`]. Decoders can panic on corrupt bytes; that
/// becomes an error.
pub(crate) async fn off_runtime<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let outcome = if IS_IN_PLACE.get() {
        IS_WORKING.set(true);
        let outcome = catch_unwind(AssertUnwindSafe(work));
        IS_WORKING.set(false);
        outcome
    } else {
        let (reply, replied) = oneshot::channel();
        let pool =
            POOL.as_ref().map_err(|cause| exec_datafusion_err!("cannot start the sampler's threads: {cause}"))?;
        pool.spawn(move || {
            if !reply.is_canceled() {
                reply.send(catch_unwind(AssertUnwindSafe(work))).ok();
            }
        });
        replied.await.map_err(|_| exec_datafusion_err!("sampling was cancelled"))?
    };
    outcome.map_err(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        exec_datafusion_err!("the data could not be decoded ({})", message.unwrap_or("no reason given"))
    })?
}
