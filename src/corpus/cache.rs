//! Keeps the bytes of recently read entries, within `AFL_TESTCACHE_SIZE`.

use std::collections::VecDeque;
use std::rc::Rc;

#[derive(Default)]
pub struct Cache {
    /// By entry index.
    slots: Vec<Option<Rc<[u8]>>>,
    oldest_first: VecDeque<usize>,
    capacity: usize,
    bytes: usize,
    evictions: u64,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    pub fn get(&self, index: usize) -> Option<Rc<[u8]>> {
        self.slots.get(index)?.clone()
    }

    pub fn put(&mut self, index: usize, data: Rc<[u8]>) {
        if self.slots.len() <= index {
            self.slots.resize(index + 1, None);
        }
        self.bytes += data.len();
        match self.slots[index].replace(data) {
            Some(replaced) => self.bytes -= replaced.len(),
            None => self.oldest_first.push_back(index),
        }
        while self.bytes > self.capacity
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.bytes -= self.slots[oldest].take().map_or(0, |data| data.len());
            self.evictions += 1;
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn entries(&self) -> usize {
        self.oldest_first.len()
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_the_oldest_to_stay_within_its_size() {
        let mut cache = Cache::new(10);
        for index in 0..3 {
            cache.put(index, Rc::from([index as u8; 4]));
        }
        cache.put(2, Rc::from([9]));
        assert_eq!(cache.get(0), None);
        assert_eq!(cache.get(2).as_deref(), Some(&[9][..]));
        assert_eq!(
            (cache.bytes(), cache.entries(), cache.evictions()),
            (5, 2, 1)
        );
    }
}
