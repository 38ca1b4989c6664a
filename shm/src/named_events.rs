//! Performance events by the names under which the kernel describes them in sysfs.
//!
//! Each *unit* that counts, such as the cores or one memory controller, has a folder there:
//!
//! ```text
//! uncore_imc_0/type                    14                       the unit's number for perf_event_open
//! uncore_imc_0/cpumask                 0,20                     only uncore units: a CPU of each socket
//! uncore_imc_0/events/cas_count_read   event=0x04,umask=0x03    a name for some values of fields
//! uncore_imc_0/format/umask            config:8-15              the bits that a field fills
//! ```

use std::collections::BTreeMap;
use std::path::Path;

/// What one unit has to be told to count an event.
#[derive(Debug, PartialEq)]
pub(crate) struct Encoding {
    pub unit: u32,
    /// The words `config`, `config1` and `config2`.
    pub config: [u64; 3],
    /// For a unit outside the cores, which counts for all processes: the CPUs on which to open it.
    pub cpus: Option<Vec<usize>>,
}

/// Splits a list as `perf stat -e` takes it, such as `tsc,uncore_upi/event=0x2,umask=0xf/`.
pub fn parse_event_names(list: &str) -> Result<Vec<String>, String> {
    let mut is_within_slashes = false;
    let names = list.split(|letter| {
        is_within_slashes ^= letter == '/';
        letter == ',' && !is_within_slashes
    });
    let checked = |name: &str| match unit_and_terms(name.trim()) {
        Some(_) => Ok(name.trim().to_owned()),
        None => Err(format!("'{name}' is no event; write NAME, UNIT/NAME/ or UNIT/FIELD=NUMBER,.../")),
    };
    let mut names: Vec<String> = names.map(checked).collect::<Result<_, _>>()?;
    names.sort();
    names.dedup();
    Ok(names)
}

/// The unit that a name asks for, if any, and what stands between its slashes.
fn unit_and_terms(name: &str) -> Option<(Option<&str>, &str)> {
    let is_word = |word: &str| {
        word.starts_with(|letter: char| letter.is_ascii_alphanumeric())
            && word.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-.".contains(letter))
    };
    let is_term = |term: &str| match term.split_once('=') {
        Some((field, value)) => is_word(field) && number(value).is_some(),
        None => is_word(term),
    };
    let Some((unit, terms)) = name.split_once('/') else { return is_word(name).then_some((None, name)) };
    let terms = terms.strip_suffix('/').unwrap_or(terms);
    (is_word(unit) && terms.split(',').all(is_term)).then_some((Some(unit), terms))
}

/// The event on every unit that has it, and so none if this machine lacks it. A unit's name may leave out its
/// number and `uncore_`, so `imc` stands for all memory controllers.
pub(crate) fn encodings(units: &Path, name: &str) -> Vec<Encoding> {
    let Some((wanted, terms)) = unit_and_terms(name) else { return Vec::new() };
    let is_wanted = |folder: &Path| {
        let Some(wanted) = wanted else { return folder.join("events").join(terms).is_file() };
        let unit = folder.file_name().unwrap_or_default().to_string_lossy();
        let kind =
            unit.rsplit_once('_').filter(|(_, end)| number(end).is_some()).map_or(&*unit, |(kind, _)| kind);
        [&*unit, kind].iter().any(|name| *name == wanted || name.strip_prefix("uncore_") == Some(wanted))
    };
    let entries = std::fs::read_dir(units).into_iter().flatten().flatten();
    let mut folders: Vec<_> = entries.map(|entry| entry.path()).filter(|folder| is_wanted(folder)).collect();
    folders.sort();
    // A sum over only some of the units would look like the whole.
    folders.iter().map(|folder| encoding(folder, terms)).collect::<Option<_>>().unwrap_or_default()
}

fn encoding(unit: &Path, terms: &str) -> Option<Encoding> {
    let read = |path: &str| std::fs::read_to_string(unit.join(path)).ok().map(|text| text.trim().to_owned());
    // A later term overrides an earlier one. That also fills in a `?`, which a named event leaves to its user.
    let mut values = BTreeMap::new();
    for term in terms.split(',') {
        for term in read(&format!("events/{term}")).unwrap_or(term.into()).split(',') {
            let (field, value) = term.split_once('=').unwrap_or((term, "1"));
            values.insert(field.trim().to_owned(), number(value));
        }
    }
    let mut config = [0; 3];
    for (field, value) in values {
        let format = read(&format!("format/{field}")).unwrap_or(format!("{field}:0-63"));
        let (word, bits) = format.split_once(':')?;
        let word = ["config", "config1", "config2"].iter().position(|known| *known == word)?;
        let mut rest = value?;
        for bit in listed(bits)? {
            config[word] |= (rest & 1).checked_shl(bit as u32)?;
            rest >>= 1;
        }
        if rest != 0 {
            return None;
        }
    }
    let cpus = match read("cpumask") {
        Some(list) => Some(listed(&list)?),
        None => None,
    };
    Some(Encoding { unit: read("type")?.parse().ok()?, config, cpus })
}

fn number(text: &str) -> Option<u64> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16)).ok()
}

/// The numbers of a list such as `0-7,32`.
fn listed(list: &str) -> Option<Vec<usize>> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    Some(list.split(',').map(range).collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A core unit with AMD's split event field, and two memory controllers on two sockets.
    fn server() -> tempfile::TempDir {
        let units = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = units.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{text}\n")).unwrap();
        };
        write("cpu/type", "4");
        write("cpu/format/event", "config:0-7,32-35");
        write("cpu/format/edge", "config:18");
        write("cpu/format/ldlat", "config1:0-15");
        write("cpu/events/mem-loads", "event=0xcd,ldlat=?");
        for (unit, number) in
            [("uncore_imc_0", "14"), ("uncore_imc_1", "15"), ("uncore_imc_free_running_0", "16")]
        {
            write(&format!("{unit}/type"), number);
            write(&format!("{unit}/cpumask"), "0,20");
            write(&format!("{unit}/format/event"), "config:0-7");
            write(&format!("{unit}/format/umask"), "config:8-15");
        }
        write("uncore_imc_0/events/cas_count_read", "event=0x04,umask=0x03");
        write("uncore_imc_1/events/cas_count_read", "event=0x04,umask=0x03");
        units
    }

    #[test]
    fn an_uncore_event_is_found_on_all_units_of_its_kind_and_on_each_socket() {
        let units = server();
        let controller = |unit| Encoding { unit, config: [0x304, 0, 0], cpus: Some(vec![0, 20]) };
        for name in
            ["cas_count_read", "uncore_imc/cas_count_read/", "imc/event=4,umask=0x3/", "imc/config=0x304"]
        {
            assert_eq!(encodings(units.path(), name), [controller(14), controller(15)], "{name}");
        }
        assert_eq!(encodings(units.path(), "uncore_imc_1/cas_count_read/"), [controller(15)]);
    }

    #[test]
    fn fields_fill_their_bits_and_later_terms_override() {
        let units = server();
        for (name, config) in [
            ("cpu/event=0x1c2,edge/", [1 << 32 | 1 << 18 | 0xc2, 0, 0]),
            ("cpu/mem-loads,ldlat=30/", [0xcd, 30, 0]),
            ("cpu/mem-loads,event=1,ldlat=0/", [1, 0, 0]),
        ] {
            assert_eq!(encodings(units.path(), name), [Encoding { unit: 4, config, cpus: None }], "{name}");
        }
    }

    #[test]
    fn what_the_machine_does_not_describe_is_not_counted() {
        let units = server();
        for name in
            ["absent", "upi/event=2/", "cpu/absent/", "cpu/umask=1/", "cpu/event=0x1000/", "mem-loads"]
        {
            assert_eq!(encodings(units.path(), name), [], "{name}");
        }
    }

    #[test]
    fn a_list_is_split_at_the_commas_outside_slashes() {
        assert_eq!(
            parse_event_names("upi/event=2,umask=0xf/, tsc,tsc").unwrap(),
            ["tsc", "upi/event=2,umask=0xf/"]
        );
        for list in ["", "a,,b", "cpu/event=x/", "../x/", "cpu/../", "cpu/a/b/", "a=1"] {
            assert!(parse_event_names(list).is_err(), "{list}");
        }
    }
}
