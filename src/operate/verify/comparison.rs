//! Compares what should be at a destination with what is, through temporary files, so that memory does
//! not grow with the messages. Each side is split by hash, and one bucket is compared at a time.

use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    hash::{BuildHasher, RandomState},
    io::{self, BufReader, BufWriter, Read, Seek, Write},
};

use crate::{
    backend::{Address, BlindSpot},
    ledger::Positions,
    message::{Message, Position},
};

const PER_BUCKET: i64 = 100_000;
/// Each has two files open.
const MOST_BUCKETS: i64 = 200;

/// A file of records of `N` numbers.
struct Spill<const N: usize>(BufWriter<File>);

impl<const N: usize> Spill<N> {
    fn new() -> io::Result<Self> {
        Ok(Self(BufWriter::new(tempfile::tempfile()?)))
    }

    fn add(&mut self, record: [u64; N]) -> io::Result<()> {
        self.0
            .write_all(record.map(u64::to_ne_bytes).as_flattened())
    }

    fn each(self, mut visit: impl FnMut([u64; N]) -> io::Result<()>) -> io::Result<()> {
        let mut file = self.0.into_inner()?;
        let records = file.stream_position()? / (N as u64 * 8);
        file.rewind()?;
        let (mut file, mut bytes) = (BufReader::new(file), [[0; 8]; N]);
        (0..records).try_for_each(|_| {
            file.read_exact(bytes.as_flattened_mut())?;
            visit(bytes.map(u64::from_ne_bytes))
        })
    }
}

pub struct Comparison {
    hasher: RandomState,
    /// The hash of its address, that of its place, its position and when it was created.
    expected: Vec<Spill<4>>,
    /// The hash of its address, that of its part, and the how-manieth it was read.
    found: Vec<Spill<3>>,
    read: u64,
    blind_spots: HashMap<u64, Vec<BlindSpot>>,
    after: Position,
}

pub struct Outcome {
    pub found: i64,
    pub missing: Positions,
    /// How many, for each reason.
    pub unjudged: BTreeMap<String, i64>,
}

impl Comparison {
    /// For messages with positions after `after` and up to `through`.
    pub fn new(after: Position, through: Position) -> io::Result<Self> {
        let buckets = ((through.0 - after.0) / PER_BUCKET + 1).clamp(1, MOST_BUCKETS);
        Ok(Self {
            hasher: RandomState::new(),
            expected: (0..buckets)
                .map(|_| Spill::new())
                .collect::<Result<_, _>>()?,
            found: (0..buckets)
                .map(|_| Spill::new())
                .collect::<Result<_, _>>()?,
            read: 0,
            blind_spots: HashMap::new(),
            after,
        })
    }

    /// The hashes of a place and of a name there, and the name's bucket.
    fn locate(&self, place: &str, name: &str) -> (u64, u64, usize) {
        let place = self.hasher.hash_one(place);
        let address = self.hasher.hash_one((place, name));
        (place, address, (address % self.found.len() as u64) as usize)
    }

    pub fn expect(&mut self, address: &Address, message: &Message) -> io::Result<()> {
        let (place, address, bucket) = self.locate(&address.place, &address.name);
        let (position, created_at) = (message.position.0 as u64, message.created_at.0 as u64);
        self.expected[bucket].add([address, place, position, created_at])
    }

    pub fn found(&mut self, place: &str, part: u32, name: &str) -> io::Result<()> {
        let (place, address, bucket) = self.locate(place, name);
        self.read += 1;
        self.found[bucket].add([address, place.wrapping_add(part.into()), self.read])
    }

    pub fn set_blind_spots(&mut self, place: &str, blind_spots: Vec<BlindSpot>) {
        if !blind_spots.is_empty() {
            (self.blind_spots).insert(self.hasher.hash_one(place), blind_spots);
        }
    }

    pub fn finish(self) -> io::Result<Outcome> {
        // For each trimmed part, the first of our messages that it has: when it was read, and its position.
        let mut firsts = HashMap::new();
        for (place, blind_spots) in &self.blind_spots {
            let parts = blind_spots.iter().filter_map(|spot| spot.oldest_of);
            firsts
                .extend(parts.map(|part| (place.wrapping_add(part.into()), (u64::MAX, u64::MAX))));
        }
        let (mut absent, mut present) = (Spill::new()?, 0);
        for (expected, found) in self.expected.into_iter().zip(self.found) {
            let mut records = Vec::new();
            expected.each(|record| {
                records.push((record, false));
                Ok(())
            })?;
            records.sort_unstable();
            found.each(|[address, part, read]| {
                let start = records.partition_point(|([other, ..], _)| *other < address);
                // Messages that share an event id are one to a receiver.
                let same = records[start..].iter_mut();
                for ([_, _, position, _], is_found) in same.take_while(|(it, _)| it[0] == address) {
                    if let Some(first) = firsts.get_mut(&part) {
                        *first = (read, *position).min(*first);
                    }
                    if std::mem::replace(is_found, true) {
                        break;
                    }
                }
                Ok(())
            })?;
            for (record, is_found) in records {
                match is_found {
                    true => present += 1,
                    false => absent.add(record)?,
                }
            }
        }

        let mut outcome = Outcome {
            found: present,
            missing: Positions::after(self.after),
            unjudged: BTreeMap::new(),
        };
        absent.each(|[_, place, position, created_at]| {
            let hides = |spot: &&BlindSpot| {
                let first = |part: u32| firsts[&place.wrapping_add(part.into())].1;
                created_at as i64 <= spot.until.0
                    && spot.oldest_of.is_none_or(|part| position < first(part))
            };
            match self
                .blind_spots
                .get(&place)
                .into_iter()
                .flatten()
                .find(hides)
            {
                Some(spot) => *outcome.unjudged.entry(spot.why.clone()).or_default() += 1,
                None => outcome.missing.insert(Position(position as i64)),
            }
            Ok(())
        })?;
        Ok(outcome)
    }
}
