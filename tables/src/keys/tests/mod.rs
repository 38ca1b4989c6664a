//! Keys of random tables, against a nested loop over what their cells stand for.

mod columns;
mod index;
mod kernels;

use std::collections::HashMap;

use columns::{Cell, Domain, Pool};
use index::Indexed;
use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Side};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::*;
use crate::{ABSENT, Chunk, Heading};

struct Table {
    heading: Heading,
    chunks: Vec<Chunk>,
    /// The key of each row.
    keys: Vec<Vec<Cell>>,
}

impl Table {
    fn new(domains: &[&Domain], random: &mut impl Rng) -> Self {
        let rows = *[0, 1, 5, 40, 40].choose(random).unwrap();
        let cells: Vec<_> = domains.iter().map(|domain| domain.draw(rows, random)).collect();
        let length = *[3, 30].choose(random).unwrap();
        let chunk = |first: usize| {
            let rows = length.min(rows - first);
            let array =
                |(domain, cells): (&&Domain, &Vec<Cell>)| Some(domain.array(&cells[first..][..rows], random));
            let columns = domains.iter().zip(&cells).map(array).collect();
            Chunk { first_row: first as u64, rows, columns, lines: Vec::new() }
        };
        let columns = domains.iter().map(|domain| domain.heading.clone()).collect();
        Self {
            heading: Heading { name: "table".into(), columns, ..Heading::default() },
            chunks: (0..rows).step_by(length).map(chunk).collect(),
            keys: (0..rows).map(|row| cells.iter().map(|column| column[row]).collect()).collect(),
        }
    }
}

/// The value as another process receives it.
fn sent<T: Serialize + DeserializeOwned>(value: &T) -> T {
    let bytes = bincode::serde::encode_to_vec(value, bincode::config::standard()).unwrap();
    bincode::serde::decode_from_slice(&bytes, bincode::config::standard()).unwrap().0
}

fn typing(tables: &PerSide<Table>, comparison: &Comparison, smaller: Side) -> Typing {
    let headings = tables.as_ref().map(|table| &table.heading);
    let all: Vec<_> = (0..headings.r.columns.len()).collect();
    let columns = PerSide::both(&all[..]);
    let needs_survey = Typing::needs_survey(headings, columns, comparison, smaller).unwrap();
    let surveys = PerSide::from_fn(|side| {
        let mut survey = Survey::default();
        for chunk in tables[side].chunks.iter().rev().filter(|_| needs_survey[side]) {
            let mut more = Survey::default();
            more.add(side, headings[side], &all, comparison, chunk);
            survey.merge(sent(&more));
        }
        survey
    });
    let is_binary = |column: &crate::ColumnHeading| column.field.data_type().is_binary();
    let read_keys = |side: Side| {
        assert!(
            headings.iter().flat_map(|heading| &heading.columns).any(is_binary),
            "the surveys are enough"
        );
        Ok(tables[side].chunks.clone())
    };
    sent(&Typing::decide(headings, columns, comparison, surveys.as_ref(), &|_| {}, &read_keys).unwrap())
}

fn nested_loop<T>(r: &[T], s: &[T], meet: impl Fn(&T, &T) -> bool) -> Vec<Pair> {
    let all = (0..r.len()).flat_map(|a| (0..s.len()).map(move |b| [a, b]));
    all.filter(|&[a, b]| meet(&r[a], &s[b])).map(|pair| pair.map(|row| row as u64)).collect()
}

fn probed(probing: &[KeyValues], held: &[KeyValues]) -> Vec<Pair> {
    let lookup = Lookup::new(held);
    let first_partners = |chunk| {
        let mut firsts = Vec::new();
        lookup.first_partners(chunk, &mut firsts);
        firsts
    };
    let matched = probing.iter().flat_map(first_partners).zip(0..).filter(|&(first, _)| first != u32::MAX);
    let pairs_of =
        |(first, row): (u32, u64)| lookup.partners(first).iter().map(move |&partner| [row, partner.into()]);
    matched.flat_map(pairs_of).collect()
}

/// Returns whether the keys were words.
fn check(tables: &PerSide<Table>, comparison: &Comparison, smaller: Side, case: &str) -> bool {
    let typing = typing(tables, comparison, smaller);
    let values = PerSide::from_fn(|side| {
        let Table { heading, chunks, .. } = &tables[side];
        chunks.iter().map(|chunk| typing.values(side, heading, chunk).unwrap()).collect::<Vec<_>>()
    });
    let are_words = |chunk| matches!(chunk, &KeyValues::Words(_));
    assert!(values.iter().flatten().all(|chunk| are_words(chunk) == typing.gives_words()), "{case}");

    let meet = |a: &Vec<Cell>, b: &Vec<Cell>| a == b && (comparison.nulls_equal || !a.contains(&None));
    let expected = nested_loop(&tables.r.keys, &tables.s.keys, meet);
    assert_eq!(probed(&values.r, &values.s), expected, "{case}");
    for side in Side::BOTH.into_iter().filter(|_| comparison.keeps_all) {
        let keys = &tables[side].keys;
        assert_eq!(probed(&values[side], &values[side]), nested_loop(keys, keys, meet), "{case}");
    }

    let owners =
        values.as_ref().map(|chunks| chunks.iter().flat_map(|chunk| chunk.owners(5)).collect::<Vec<_>>());
    let share_an_owner =
        |&[r, s]: &Pair| owners.r[r as usize] == owners.s[s as usize] && owners.r[r as usize] < 5;
    assert!(expected.iter().all(share_an_owner), "{case}");

    let is_in_order = |codes_of_r: &[Option<u64>]| {
        let mut rows: Vec<_> = expected.iter().map(|pair| pair[0] as usize).collect();
        rows.sort_by_key(|&row| codes_of_r[row]);
        rows.is_sorted_by_key(|&row| tables.r.keys[row][0].unwrap_or(u32::MAX))
    };
    let indexed = Indexed::new(&values[smaller], 3);
    let index = indexed.view();
    let ranks = index.ranks();
    let firsts =
        values.as_ref().map(|chunks| chunks.iter().flat_map(|chunk| index.find(chunk)).collect::<Vec<_>>());
    for (is_ranked, is_ordered) in [(false, false), (true, typing.keeps_order_by_rank())] {
        let code = |&first: &u64| (first != ABSENT).then(|| if is_ranked { ranks.of(first) } else { first });
        let codes = firsts.as_ref().map(|firsts| firsts.iter().map(code).collect::<Vec<_>>());
        assert_eq!(nested_loop(&codes.r, &codes.s, |a, b| a.is_some() && a == b), expected, "{case}");
        assert!(!is_ordered || is_in_order(&codes.r), "{case}");
    }
    if typing.keeps_order() {
        let words = |chunk: &KeyValues| match chunk {
            KeyValues::Words(words) => words.iter().collect::<Vec<_>>(),
            KeyValues::Bytes(_) => unreachable!("only words keep an order by themselves"),
        };
        assert!(is_in_order(&values.r.iter().flat_map(words).collect::<Vec<_>>()), "{case}");
    }
    let has_integers = tables.iter().all(|table| match &table.heading.columns[..] {
        [only] => only.field.data_type().is_integer(),
        _ => false,
    });
    assert!(!has_integers || typing.keeps_order() || typing.keeps_order_by_rank(), "{case}");
    typing.gives_words()
}

#[test]
fn rows_meet_just_where_their_keys_are_equal() {
    let pools = Pool::ALL.map(|pool| (pool, pool.domains()));
    let mut cases_by_words = HashMap::<bool, usize>::new();
    for seed in 0..1500 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let count = *[1, 1, 1, 2, 3].choose(random).unwrap();
        let chosen: Vec<_> = (0..count).map(|_| pools.choose(random).unwrap()).collect();
        let tables = PerSide::from_fn(|_| {
            let domains: Vec<_> = chosen.iter().map(|(_, domains)| domains.choose(random).unwrap()).collect();
            Table::new(&domains, random)
        });
        let are_untyped = |at: usize| tables.iter().all(|table| table.heading.columns[at].untyped);
        let key_type = |at: usize| if are_untyped(at) { KeyType::Auto } else { chosen[at].0.key_type() };
        let comparison = Comparison {
            types: (0..count).map(key_type).collect(),
            nulls_equal: random.random(),
            keeps_all: random.random(),
            packs_strings: seed % 3 == 0,
            ..Comparison::default()
        };
        let smaller = *Side::BOTH.choose(random).unwrap();
        *cases_by_words.entry(check(&tables, &comparison, smaller, &format!("seed {seed}"))).or_default() +=
            1;
    }
    assert!([true, false].iter().all(|words| cases_by_words[words] > 300), "{cases_by_words:?}");
}
