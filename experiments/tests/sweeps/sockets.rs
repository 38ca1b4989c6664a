//! The socket study, on pretended machines.

use crate::Lab;

fn studied(real_nodes: usize, has_cpuless_node: bool, flags: &str) -> (Lab, String) {
    let mut lab = Lab::new();
    lab.fake.real_nodes = real_nodes;
    lab.fake.has_cpuless_node = has_cpuless_node;
    lab.fake.seconds = |line, _| {
        let slow = [
            ("naive", 2.0),
            ("--transfer push", 1.25),
            ("single", 2.0),
            ("--memory-nodes", 4.0),
            ("--nodes 0,1 ", 1.6),
        ];
        Ok(slow.iter().filter(|(mark, _)| line.contains(mark)).map(|(_, factor)| factor).product())
    };
    let text = lab.execute(format!("experiment sockets --out ./out {flags}").trim()).unwrap().text;
    (lab, text)
}

#[test]
fn the_page_and_the_text_open_with_the_answers() {
    let (lab, text) = studied(4, true, "");
    let page = lab.read("out/index.html");
    for answer in [
        "A node reads its own memory at 100 GB/s, and a load takes 80.0 ns.",
        "memory gives 40.0 GB/s and 140 ns, so a byte from there costs 2.50 times as much.",
        "Memory without CPUs gives 20.0 GB/s and 250 ns, so a byte from there costs 5.00 times as much.",
        "next (pull) is fastest at 1.00 s, level with ring (pull), ring-sync (pull) and random (pull); naive (push) takes 2.50 times as long.",
        "It is worst for naive (push) with local visits, at -60%.",
        "0.500 times as fast with placement single and 0.250 times as fast with memory-nodes 4.",
        "Against 1 socket, blsj and phj are 1.60 times as fast with 2 sockets.",
        "would mend: governor.",
    ] {
        assert!(text.contains(answer), "{answer}\n{text}");
        assert!(page.find(answer).unwrap() < page.find("<svg").unwrap());
    }
    assert!(!text.contains("emulated") && page.contains("powersave"));
    let bandwidths = lab.texts("out/figures/sockets-bandwidth.svg");
    assert_eq!(bandwidths.iter().filter(|text| *text == "40.0").count(), 12);
    let labels = lab.texts("out/figures/sockets-shuffle.svg");
    assert!(labels.windows(2).any(|pair| pair == ["shuffle ring", "shuffle ring (predicted)"]), "{labels:?}");
}

#[test]
fn a_machine_with_one_node_is_told_that_its_times_say_nothing_about_sockets() {
    let (lab, text) = studied(1, false, "");
    assert!(text.contains("The nodes are emulated") && text.contains("no byte is remote"), "{text}");
    assert!(lab.read("out/index.html").contains("needs a node with memory and without CPUs"));
}

#[test]
fn a_socket_brings_all_its_nodes_and_the_survey_is_taken_once() {
    let (mut lab, _) = studied(4, false, "--paper-scale");
    assert!(
        lab.fake
            .calls
            .iter()
            .any(|call| call.contains("--nodes 0,1 --numa-nodes 2") && call.contains("--threads 2"))
    );
    lab.execute("experiment sockets --out ./out --paper-scale").unwrap();
    assert_eq!(lab.read("out/results.jsonl").matches("\"kind\":\"survey\"").count(), 1);
}
