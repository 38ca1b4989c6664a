//! Joins two slices of keys: `cargo run --release --example join`.

fn main() -> Result<(), ljcoord::Error> {
    ljcoord::init();
    let mut engine = ljcoord::Engine::builder().numa_nodes(2).start()?;

    let (customers, orders) = ([30, 10, 20], [20, 30, 20, 99]);
    println!("{} matches", engine.count("auto", &customers, &orders)?);
    for [customer, order] in engine.pairs("blsj", &customers, &orders)? {
        println!("customer row {customer} has order row {order}");
    }
    Ok(())
}
