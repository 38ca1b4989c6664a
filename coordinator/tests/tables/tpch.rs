//! TPC-H orders with lineitem, row for row.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Date32Array, Decimal128Array, Int32Array, Int64Array, StringArray};
use tpchgen::generators::{LineItemGenerator, OrderGenerator};

use crate::{Folder, batch, sorted, spelled};

const SCALE: f64 = 0.005;

fn money(cents: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(
        Decimal128Array::from_iter_values(cents.map(i128::from)).with_precision_and_scale(15, 2).unwrap(),
    )
}

#[test]
fn orders_meet_their_line_items() {
    // The default pool of comment text is 300 MB.
    let distributions = tpchgen::distribution::Distributions::static_default();
    let text = tpchgen::text::TextPool::new(1 << 16, distributions);
    let orders: Vec<_> =
        OrderGenerator::new_with_distributions_and_text_pool(SCALE, 1, 1, distributions, &text)
            .iter()
            .collect();
    let items: Vec<_> =
        LineItemGenerator::new_with_distributions_and_text_pool(SCALE, 1, 1, distributions, &text)
            .iter()
            .collect();
    let r = batch([
        ("o_orderkey", Arc::new(Int64Array::from_iter_values(orders.iter().map(|order| order.o_orderkey)))),
        ("o_totalprice", money(orders.iter().map(|order| order.o_totalprice.0))),
        (
            "o_orderdate",
            Arc::new(Date32Array::from_iter_values(
                orders.iter().map(|order| order.o_orderdate.to_unix_epoch()),
            )),
        ),
        ("o_comment", Arc::new(StringArray::from_iter_values(orders.iter().map(|order| order.o_comment)))),
    ]);
    let s = batch([
        ("l_orderkey", Arc::new(Int64Array::from_iter_values(items.iter().map(|item| item.l_orderkey)))),
        ("l_linenumber", Arc::new(Int32Array::from_iter_values(items.iter().map(|item| item.l_linenumber)))),
        ("l_extendedprice", money(items.iter().map(|item| item.l_extendedprice.0))),
        ("l_shipmode", Arc::new(StringArray::from_iter_values(items.iter().map(|item| item.l_shipmode)))),
    ]);
    let folder = Folder::new();
    folder.put_parquet("orders.parquet", &r);
    folder.put_parquet("lineitem.parquet", &s);
    let by_key: HashMap<_, _> = orders.iter().map(|order| order.o_orderkey).zip(spelled(&[r])).collect();
    let joined =
        items.iter().zip(spelled(&[s])).map(|(item, cells)| format!("{}|{cells}", by_key[&item.l_orderkey]));
    let expected = sorted(joined);

    for algorithm in ["auto", "blsj"] {
        let report = folder.json(&format!(
            "--numa-nodes 2 run {algorithm} --r orders.parquet --s lineitem.parquet \
             --r-key o_orderkey --s-key l_orderkey --output joined.parquet --verify"
        ));
        assert_eq!(report["output_rows"], items.len());
        assert!(sorted(spelled(&folder.batches("joined.parquet"))) == expected, "{algorithm}");
    }
}
