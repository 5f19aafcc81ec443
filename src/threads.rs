//! Keeping decoding and counting off the host's async runtime.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use datafusion::common::{Result, exec_datafusion_err};
use futures::channel::oneshot;
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

/// A thread for each core. Tokio's blocking pool would spread the work over many more, and an
/// allocator keeps a heap for each. Rayon's global pool may be busy with the host's own work.
static POOL: LazyLock<Result<ThreadPool, ThreadPoolBuildError>> = LazyLock::new(|| {
    ThreadPoolBuilder::new().thread_name(|index| format!("ndv-sampler-{index}")).stack_size(16 << 20).build()
});

pub(crate) fn thread_count() -> usize {
    POOL.as_ref().map_or(1, ThreadPool::current_num_threads)
}

/// For a panic hook: whether the panic will be turned into an error, and so need not be printed.
pub(crate) fn is_decoding() -> bool {
    std::thread::current().name().is_some_and(|name| name.starts_with("ndv-sampler-"))
}

/// Runs `work` on another thread. Decoders can panic on corrupt bytes; that becomes an error.
pub(crate) async fn off_runtime<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let (reply, replied) = oneshot::channel();
    POOL.as_ref().map_err(|cause| exec_datafusion_err!("cannot start the sampler's threads: {cause}"))?.spawn(
        move || {
            if !reply.is_canceled() {
                reply.send(catch_unwind(AssertUnwindSafe(work))).ok();
            }
        },
    );
    replied.await.map_err(|_| exec_datafusion_err!("sampling was cancelled"))?.map_err(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        exec_datafusion_err!("the data could not be decoded ({})", message.unwrap_or("no reason given"))
    })?
}
