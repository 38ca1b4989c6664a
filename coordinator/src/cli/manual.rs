//! Shell completions and the man page, both made from the command line's grammar.

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use ljcoord_cli::Answer;
use ljcoord_cli::args::Cli;
use serde_json::json;

use super::Whole;

fn as_answer(bytes: &[u8]) -> Answer {
    let text = String::from_utf8_lossy(bytes);
    Answer::new(text.to_string(), json!({"text": text}))
}

pub fn completions(shell: Shell) -> Answer {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::<Whole>::command(), "ljcoord", &mut script);
    as_answer(&script)
}

/// One page, with a section for each command.
pub fn man_page() -> Result<Answer> {
    let command = Cli::<Whole>::command().disable_help_subcommand(true);
    let mut page = Vec::new();
    let top = Man::new(command.clone());
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    top.render_options_section(&mut page)?;
    top.render_extra_section(&mut page)?;
    for sub in command.get_subcommands().filter(|sub| !sub.is_hide_set()) {
        let own = Man::new(sub.clone().bin_name(format!("ljcoord {}", sub.get_name())));
        let mut part = Vec::new();
        own.render_description_section(&mut part)?;
        own.render_synopsis_section(&mut part)?;
        own.render_options_section(&mut part)?;
        let part = String::from_utf8(part)?.replace("\n.SH ", "\n.SS ");
        page.extend(format!(".SH \"LJCOORD {}\"\n{part}", sub.get_name().to_uppercase()).bytes());
    }
    Ok(as_answer(&page))
}
