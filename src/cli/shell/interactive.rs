//! The prompt: line editing, history, backslash commands and Ctrl-C.

use std::borrow::Cow;
use std::io::IsTerminal;
use std::path::Path;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::FunctionRegistry;
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion_cli::DATAFUSION_CLI_VERSION;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::helper::CliHelper;
use rustyline::completion::{Completer, Pair};
use rustyline::error::ReadlineError;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Editor, Helper};

use super::Shell;
use super::script::{Splitter, is_exit};
use crate::cli::input;
use crate::functions::Function;

/// As in datafusion-cli.
const HISTORY: &str = ".history";

const STATEMENTS: [(&str, &str); 3] = [
    (
        "analyze",
        "Samples a table and keeps statistics for the planner. (c, d) is a column group.\n\n  ANALYZE [TABLE] t [(a, b, (c, d))]",
    ),
    ("show stats", "Shows a table's statistics.\n\n  SHOW STATS FOR t\n  SELECT * FROM ndv_stats('t')"),
    (
        "tablesample",
        "Reads a share of a table's blocks or rows.\n\n  FROM t TABLESAMPLE {SYSTEM | BERNOULLI} (percent) [REPEATABLE (seed)]",
    ),
];

impl Shell {
    pub(super) async fn interact(&mut self) -> Result<()> {
        let at_terminal = std::io::stdin().is_terminal();
        if !at_terminal && input::is_piped_utf16()? {
            return self.run_file(None).await;
        }
        let failed = |cause: ReadlineError| DataFusionError::External(Box::new(cause));
        if at_terminal && !self.print.quiet {
            println!("ndv {} on DataFusion CLI v{DATAFUSION_CLI_VERSION}", env!("CARGO_PKG_VERSION"));
        }
        let mut editor = Editor::new().map_err(failed)?;
        // There is none at first.
        editor.load_history(HISTORY).ok();
        // Piped input comes a line at a time, so statements are gathered here and not by the editor.
        let mut script = Splitter::default();
        while !self.has_left {
            if at_terminal {
                editor.set_helper(Some(self.prompt()));
            }
            let line = match editor.readline("> ") {
                // A piped script may start with a byte-order mark, and so may each of several joined by `cat`.
                Ok(line) => line.trim_start_matches('\u{feff}').to_string(),
                Err(ReadlineError::Interrupted) => continue,
                Err(ReadlineError::Eof) => break,
                Err(other) => return Err(failed(other)),
            };
            editor.add_history_entry(line.trim_end()).map_err(failed)?;
            if self.is_exit(&line, &script) {
                break;
            }
            if let Some(command) = self.command_in(&line, &script) {
                match self.run_command(command).await {
                    Ok(false) => break,
                    outcome => self.note(outcome.map(drop)),
                }
                continue;
            }
            script.push_line(&line);
            self.run_until_interrupted(&mut script).await;
        }
        script.close();
        self.run_until_interrupted(&mut script).await;
        if at_terminal {
            self.failed = false;
            editor.save_history(HISTORY).unwrap_or_else(|cause| log::warn!("cannot save {HISTORY}: {cause}"));
        }
        Ok(())
    }

    fn prompt(&self) -> Prompt {
        let dialect = self.context.state_ref().read().config_options().sql_parser.dialect;
        Prompt { helper: CliHelper::new(&dialect, self.print.color), dialect: self.dialect() }
    }

    /// Runs the whole statements of `script`. Ctrl-C cancels the one that is running.
    async fn run_until_interrupted(&mut self, script: &mut Splitter) {
        while let Some(sql) = self.next_statement(script) {
            let outcome = tokio::select! {
                outcome = self.run_statement(&sql) => outcome,
                _ = tokio::signal::ctrl_c() => Err(exec_datafusion_err!("cancelled")),
            };
            self.note(outcome);
        }
    }

    /// Returns whether to go on.
    pub(super) async fn run_command(&mut self, command: &str) -> Result<bool> {
        match command.split_once(' ').unwrap_or((command, "")) {
            ("echo", text) => println!("{text}"),
            ("output", setting @ ("on" | "off")) => self.shows_output = setting == "on",
            _ => return self.run_stock_command(command).await,
        }
        Ok(true)
    }

    async fn run_stock_command(&mut self, command: &str) -> Result<bool> {
        let unknown = |()| exec_datafusion_err!("\\{command} is not a command; \\? lists them");
        match command.trim_end_matches(';').split_whitespace().collect::<Vec<_>>().join(" ").parse().map_err(unknown)? {
            Command::Quit => return Ok(false),
            Command::OutputFormat(None) => println!("Output format is {:?}.", self.print.format),
            Command::OutputFormat(Some(setting)) => {
                setting.parse::<OutputFormat>().map_err(unknown)?.execute(&mut self.print)?
            }
            Command::Include(Some(path)) => self.run_file(Some(Path::new(&path))).await?,
            Command::Help => {
                Command::Help.execute(&self.context, &mut self.print).await?;
                println!(
                    "and: \\echo TEXT prints a line, \\output on|off shows or hides the results of statements, and exit or quit leaves"
                );
            }
            Command::ListFunctions => {
                Command::ListFunctions.execute(&self.context, &mut self.print).await?;
                println!(
                    "and: {}, {}",
                    Function::ALL.map(Function::name).join(", "),
                    STATEMENTS.map(|(name, _)| name.to_uppercase()).join(", ")
                );
            }
            Command::SearchFunctions(topic) => match self.help(&topic.to_lowercase()) {
                Some(help) => println!("{help}"),
                None => Command::SearchFunctions(topic).execute(&self.context, &mut self.print).await?,
            },
            other => other.execute(&self.context, &mut self.print).await?,
        }
        Ok(true)
    }

    fn help(&self, topic: &str) -> Option<String> {
        if let Some((_, help)) = STATEMENTS.iter().find(|(name, _)| *name == topic.replace("ndv_stats", "show stats")) {
            return Some(help.to_string());
        }
        let aggregate = self.context.udaf(topic).ok().and_then(|function| function.documentation().cloned());
        let documentation = aggregate.or_else(|| self.context.udf(topic).ok()?.documentation().cloned())?;
        let arguments: String =
            documentation.arguments.iter().flatten().map(|(name, meaning)| format!("\n{name}: {meaning}")).collect();
        Some(format!("{}\n\n  {}\n{arguments}", documentation.description, documentation.syntax_example))
    }
}

/// datafusion-cli's helper, but for its validator, which would refuse our statements.
struct Prompt {
    helper: CliHelper,
    dialect: Box<dyn Dialect>,
}

impl Helper for Prompt {}

impl Validator for Prompt {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        self.helper.reset_hint();
        let is_complete = context.input().trim_start().starts_with('\\')
            || is_exit(context.input(), self.dialect.as_ref())
            || Splitter::is_complete(context.input(), self.dialect.as_ref());
        Ok(if is_complete { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl Completer for Prompt {
    type Candidate = Pair;

    fn complete(&self, line: &str, position: usize, context: &Context) -> rustyline::Result<(usize, Vec<Pair>)> {
        self.helper.complete(line, position, context)
    }
}

impl Hinter for Prompt {
    type Hint = String;

    fn hint(&self, line: &str, position: usize, context: &Context) -> Option<String> {
        self.helper.hint(line, position, context)
    }
}

impl Highlighter for Prompt {
    fn highlight<'a>(&self, line: &'a str, position: usize) -> Cow<'a, str> {
        self.helper.highlight(line, position)
    }

    fn highlight_char(&self, line: &str, position: usize, kind: CmdKind) -> bool {
        self.helper.highlight_char(line, position, kind)
    }

    fn highlight_hint<'a>(&self, hint: &'a str) -> Cow<'a, str> {
        self.helper.highlight_hint(hint)
    }
}
