//! An order for overlapping patches of elements in which many can be relaxed at once.

use std::ops::Range;
use std::sync::Arc;

use crate::matrix::Jagged;

/// Patches of elements, in runs and colours. No element of a run is in another run of its colour,
/// or is coupled to one that is. Backends write in parallel on the strength of this.
pub struct Colouring {
    blocks: Arc<Jagged<u32>>,
    patches: Jagged<u32>,
    /// The first and the end of the patches of each run, colour by colour.
    runs: Jagged<[u32; 2]>,
}

impl Colouring {
    /// Colours runs of `length` adjacent `patches` greedily, for a matrix with these `blocks`.
    pub fn new(blocks: &Arc<Jagged<u32>>, patches: &Jagged<u32>, length: usize) -> Self {
        let run = |first: usize| first..patches.count().min(first + length);
        let mut left = Vec::from_iter((0..patches.count()).step_by(length));
        let (mut ordered, mut runs) = (Jagged::default(), Jagged::default());
        while !left.is_empty() {
            // For each element, a bit for each colour that writes it and for each that reads it.
            let (mut written, mut read) = (vec![0u64; blocks.count()], vec![0u64; blocks.count()]);
            let mut colours = vec![Vec::new(); u64::BITS as usize];
            // A run that finds no free bit waits for the next set of colours.
            left.retain(|&first| {
                let items = patches.starts[first]..patches.starts[run(first).end];
                let elements = || patches.items[items.clone()].iter().map(|&i| i as usize);
                let coupled = || elements().flat_map(|i| &blocks[i]).map(|&j| j as usize);
                let barred = elements().fold(0, |bits, i| bits | read[i] | written[i]);
                let barred = coupled().fold(barred, |bits, j| bits | written[j]);
                let Some(colour) = colours.get_mut(barred.trailing_ones() as usize) else {
                    return true;
                };
                colour.push(first);
                elements().for_each(|i| written[i] |= 1 << barred.trailing_ones());
                coupled().for_each(|j| read[j] |= 1 << barred.trailing_ones());
                false
            });
            for colour in colours.iter().filter(|colour| !colour.is_empty()) {
                runs.push(colour.iter().map(|&first| {
                    let start = ordered.count() as u32;
                    run(first).for_each(|patch| ordered.push(patches[patch].iter().copied()));
                    [start, ordered.count() as u32]
                }));
            }
        }
        Self { blocks: blocks.clone(), patches: ordered, runs }
    }

    /// The elements of each patch, in the order of a forward sweep.
    pub fn patches(&self) -> &Jagged<u32> {
        &self.patches
    }

    /// The runs of each colour.
    pub fn runs(&self) -> &Jagged<[u32; 2]> {
        &self.runs
    }

    /// The patches of each colour.
    pub fn colours(&self) -> impl Iterator<Item = Range<usize>> {
        self.runs.iter().map(|runs| runs[0][0] as usize..runs[runs.len() - 1][1] as usize)
    }

    /// Whether it was made for a matrix with these blocks.
    pub fn is_for(&self, blocks: &Arc<Jagged<u32>>) -> bool {
        self.blocks == *blocks
    }
}

#[test]
fn runs_of_one_colour_never_touch() {
    use crate::random::Seed;

    // The couplings go one way, and a hub needs more colours than one word has bits.
    let count = 150u32;
    let pick = |i: u32, k| (Seed(i.into()).branch(k).uniform() * f64::from(count)) as u32;
    let blocks: Arc<Jagged<u32>> = Arc::new((0..count).map(|i| [i, pick(i, 0)]).collect());
    let patches: Jagged<u32> = (1..count).map(|i| [i, if i < 90 { 0 } else { i - 1 }]).collect();
    for length in [1, 4] {
        let colouring = Colouring::new(&blocks, &patches, length);
        let mut found = Vec::from_iter(colouring.patches().iter());
        found.sort();
        assert!(found.into_iter().eq(patches.iter()));
        let Jagged { starts, items } = colouring.patches();
        let elements = |run: &[u32; 2]| &items[starts[run[0] as usize]..starts[run[1] as usize]];
        for runs in colouring.runs().iter() {
            for (a, b) in runs.iter().flat_map(|a| runs.iter().map(move |b| (a, b))) {
                let mut read = elements(a).iter().flat_map(|&i| &blocks[i as usize]);
                assert!(a == b || !read.any(|j| elements(b).contains(j)));
            }
        }
    }
}
