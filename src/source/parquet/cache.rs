//! Things that several blocks of one chunk need, made once however many ask.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::Result;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// A file's number in the table, and a byte offset in it.
pub(super) type Key = (usize, u64);

const MOST_BYTES: usize = 24 << 20;

/// When it is full, it forgets all that nobody is waiting for.
pub(super) struct Cache<T> {
    cells: Mutex<HashMap<Key, Arc<OnceCell<T>>>>,
    bytes: AtomicUsize,
    size_of: fn(&T) -> usize,
}

impl<T: Clone> Cache<T> {
    pub fn new(size_of: fn(&T) -> usize) -> Self {
        Self { cells: Mutex::default(), bytes: 0.into(), size_of }
    }

    pub async fn get(&self, key: Key, make: impl Future<Output = Result<T>>) -> Result<T> {
        let cell = {
            let mut cells = self.cells.lock();
            let cell = Arc::clone(cells.entry(key).or_default());
            if self.bytes.load(Relaxed) > MOST_BYTES {
                cells.retain(|_, cell| Arc::strong_count(cell) > 1);
                self.bytes.store(0, Relaxed);
            }
            cell
        };
        let make = async {
            make.await.inspect(|made| {
                self.bytes.fetch_add((self.size_of)(made), Relaxed);
            })
        };
        cell.get_or_try_init(|| make).await.cloned()
    }
}
