//! Shell completions and the man page, both made from the command line's grammar.

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use serde_json::{Value, json};

use crate::cli::Cli;

fn said(bytes: &[u8]) -> (String, Value) {
    let text = String::from_utf8_lossy(bytes);
    (text.to_string(), json!({"text": text}))
}

pub fn completions(shell: Shell) -> (String, Value) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ljcoord", &mut script);
    said(&script)
}

/// One page, with a section for each command.
pub fn man_page() -> Result<(String, Value)> {
    let (command, mut page) = (Cli::command().disable_help_subcommand(true), Vec::new());
    let top = Man::new(command.clone());
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    top.render_options_section(&mut page)?;
    top.render_extra_section(&mut page)?;
    for sub in command.get_subcommands().filter(|sub| !sub.is_hide_set()) {
        let (own, mut part) =
            (Man::new(sub.clone().bin_name(format!("ljcoord {}", sub.get_name()))), Vec::new());
        own.render_description_section(&mut part)?;
        own.render_synopsis_section(&mut part)?;
        own.render_options_section(&mut part)?;
        let part = String::from_utf8(part)?.replace("\n.SH ", "\n.SS ");
        page.extend(format!(".SH \"LJCOORD {}\"\n{part}", sub.get_name().to_uppercase()).bytes());
    }
    Ok(said(&page))
}
