//! The SQL shell: datafusion-cli's library, with its flags, around a session of ours.
//!
//! datafusion-cli has no hook before planning, so the loop over statements is ours. It runs
//! `ANALYZE` and `SHOW STATS` itself and hands everything else on.

mod flags;
mod hosted;
mod interactive;
mod locations;
mod output;
mod script;
mod session;
mod table_folders;
mod text_tables;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{AsArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::DynamicFileCatalog;
use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::functions::{ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

pub(super) use flags::Arguments;
pub use hosted::Session;

use super::stores::StoresOnDemand;
use super::{input, terminal};
use crate::options::NdvOptions;
use crate::secrets::redact;
use crate::session::NdvBuilderExt;
use crate::session::{Statement, respect_explicit_pushdown, sql_dialect};
use locations::{check_location, check_locations};
use output::{Output, Streamed};
use script::Splitter;
use session::StatementSession;
use text_tables::TextTables;

struct Shell {
    context: SessionContext,
    print: PrintOptions,
    /// Whether a statement has failed and the script has gone on.
    failed: bool,
    /// `\output off` hides the results of statements, but not their errors.
    shows_output: bool,
    /// Whether `exit` or `quit` was given, or nobody reads the output any more. No more statements run.
    has_left: bool,
}

enum Executed {
    /// What `ANALYZE` or `SHOW STATS` found, which has yet to be shown.
    Statistics { table: String, statistics: RecordBatch },
    /// A statement of DataFusion's own, whose rows have gone to their [`Output`].
    Stock(Streamed),
}

pub(super) async fn run(arguments: Arguments) -> Result<ExitCode> {
    // Scripts are named from where the command was given, and tables from the data folder.
    let absolute = |paths: &[PathBuf]| paths.iter().map(std::path::absolute).collect::<std::io::Result<Vec<_>>>();
    let (files, start_up) = (absolute(&arguments.file)?, absolute(&arguments.start_up_files())?);
    arguments.data_path.iter().try_for_each(std::env::set_current_dir)?;
    let mut shell = Shell::new(&arguments).await?;
    for file in if arguments.is_interactive() { &start_up } else { &files } {
        shell.run_file(Some(file)).await?;
    }
    for mut command in arguments.command.iter().map(|command| Splitter::of(command)) {
        while let Some(sql) = shell.next_statement(&mut command) {
            shell.run_statement(&sql).await?;
        }
    }
    if arguments.is_interactive() && !shell.has_left {
        shell.interact().await?;
    }
    Ok(if shell.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

impl Shell {
    async fn new(arguments: &Arguments) -> Result<Self> {
        let registry =
            Arc::new(InstrumentedObjectStoreRegistry::new().with_profile_mode(arguments.object_store_profiling));
        let runtime = arguments
            .runtime()
            .with_object_store_registry(StoresOnDemand::new(Arc::clone(&registry) as _))
            .build_arc()?;
        let builder = SessionStateBuilder::new()
            .with_config(arguments.config()?)
            .with_runtime_env(Arc::clone(&runtime))
            .with_default_features();
        let filter_pushdown = std::env::var_os("DATAFUSION_EXECUTION_PARQUET_PUSHDOWN_FILTERS").is_none();
        let context =
            SessionContext::from(builder.with_ndv(NdvOptions { filter_pushdown, ..NdvOptions::default() }).build());
        #[cfg(feature = "ballista")]
        let context = match &arguments.cluster {
            Some(url) => crate::distributed::connect(url, context.state()).await?,
            None => context,
        };
        // The innermost catalog is asked first. `enable_url_table` makes a new state, so this one's is set after.
        let folders = Arc::new(table_folders::TableFolders::default());
        let catalogs = Arc::clone(context.state_ref().read().catalog_list());
        context.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, Arc::clone(&folders) as _)));
        let context = context.enable_url_table();
        folders.0.get_or_init(|| context.state_weak_ref());
        context.refresh_catalogs().await?;
        let catalogs = Arc::clone(context.state_ref().read().catalog_list());
        let catalogs = Arc::new(DynamicFileCatalog::new(catalogs, Arc::new(TextTables(context.state_weak_ref()))));
        context.register_catalog_list(Arc::new(DynamicObjectStoreCatalog::new(catalogs, context.state_weak_ref())));
        let caches = || Arc::clone(&runtime.cache_manager);
        context.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
        context.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(caches())));
        context.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(caches())));
        context.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches())));
        let Arguments { format, quiet, maxrows, color, .. } = *arguments;
        Ok(Self {
            context,
            print: PrintOptions { format, quiet, maxrows, color, instrumented_registry: registry },
            failed: false,
            shows_output: true,
            has_left: false,
        })
    }

    /// Runs a file, or all of standard input. Like datafusion-cli, it goes on after a statement fails.
    async fn run_file(&mut self, path: Option<&Path>) -> Result<()> {
        let text = input::read_text(path)?;
        let text = if text.starts_with("#!") { text.split_once('\n').map_or("", |(_, rest)| rest) } else { &text };
        let mut script = Splitter::default();
        for line in text.split('\n') {
            if self.has_left {
                break;
            } else if self.is_exit(line, &script) {
                self.has_left = true;
            } else if let Some(command) = self.command_in(line, &script) {
                match Box::pin(self.run_command(command)).await {
                    Ok(false) => return Ok(()),
                    outcome => self.note(outcome.map(drop)),
                }
            } else {
                script.push_line(line);
                self.run_whole_statements(&mut script).await;
            }
        }
        script.close();
        self.run_whole_statements(&mut script).await;
        Ok(())
    }

    async fn run_whole_statements(&mut self, script: &mut Splitter) {
        while let Some(sql) = self.next_statement(script) {
            let outcome = self.run_statement(&sql).await;
            self.note(outcome);
        }
    }

    /// The backslash command that `line` is, unless it continues a statement.
    fn command_in<'a>(&self, line: &'a str, script: &Splitter) -> Option<&'a str> {
        line.trim().strip_prefix('\\').filter(|_| script.is_idle(self.dialect().as_ref()))
    }

    /// Whether `line` is a bare `exit` or `quit`, which needs no `;`, and does not continue a statement.
    fn is_exit(&self, line: &str, script: &Splitter) -> bool {
        let dialect = self.dialect();
        script::is_exit(line, dialect.as_ref()) && script.is_idle(dialect.as_ref())
    }

    fn dialect(&self) -> Box<dyn Dialect> {
        sql_dialect(self.context.state_ref().read().config_options())
    }

    fn next_statement(&mut self, script: &mut Splitter) -> Option<String> {
        let dialect = self.dialect();
        let sql = script.next(dialect.as_ref())?;
        self.has_left |= script::is_exit(&sql, dialect.as_ref());
        (!self.has_left).then_some(sql)
    }

    fn note(&mut self, outcome: Result<()>) {
        match outcome {
            Ok(()) => {}
            Err(error) if output::is_unread(&error) => self.has_left = true,
            Err(error) => {
                terminal::report(&error);
                self.failed = true;
            }
        }
    }

    async fn run_statement(&self, sql: &str) -> Result<()> {
        let started = Instant::now();
        let output = if self.shows_output { Output::of(self.print.format) } else { Output::Hidden };
        match self.execute(sql, output).await? {
            _ if output == Output::Hidden => Ok(()),
            Executed::Statistics { table, statistics } => self.print_statistics(&table, statistics, started),
            Executed::Stock(_) if output == Output::Table => Ok(()),
            // With no batches, this prints only the count of rows and the time.
            Executed::Stock(rows) => {
                self.print.print_batches(Arc::new(Schema::empty()), &[], started, rows.count, &Default::default())
            }
        }
    }

    async fn execute(&self, sql: &str, output: Output) -> Result<Executed> {
        respect_explicit_pushdown(sql, &self.context);
        let statement = Statement::parse(sql, self.dialect().as_ref()).transpose()?;
        if let Some(statement) = statement {
            let table = statement.table_name();
            check_location(table.trim_matches(['\'', '"']))?;
            return Ok(Executed::Statistics { table, statistics: statement.run(&self.context.state()).await? });
        }
        check_locations(sql, self.dialect().as_ref())?;
        let print = PrintOptions { quiet: self.print.quiet || output != Output::Table, ..self.print.clone() };
        let session = StatementSession::new(&self.context, output);
        exec_from_commands(&session, vec![sql.to_string()], &print).await?;
        Ok(Executed::Stock(session.rows.into_inner()))
    }

    fn print_statistics(&self, table: &str, statistics: RecordBatch, started: Instant) -> Result<()> {
        if statistics.num_rows() == 0 {
            eprintln!(
                "hint: {0} has no statistics yet; ANALYZE {0} collects them",
                terminal::printable(&redact(table))
            );
        }
        let format = if self.print.format == PrintFormat::Automatic { PrintFormat::Table } else { self.print.format };
        let statistics = with_escaped_names(statistics, format)?;
        let (print, rows) =
            (PrintOptions { format, maxrows: MaxRows::Unlimited, ..self.print.clone() }, statistics.num_rows());
        let options = self.context.state_ref().read().config_options().format.clone();
        print.print_batches(statistics.schema(), &[statistics], started, rows, &options)
    }
}

/// Column names come from files, and must neither drive a terminal nor run in a spreadsheet.
fn with_escaped_names(statistics: RecordBatch, format: PrintFormat) -> Result<RecordBatch> {
    let escape = match format {
        PrintFormat::Json | PrintFormat::NdJson => return Ok(statistics),
        PrintFormat::Csv | PrintFormat::Tsv => terminal::inert_cell,
        _ => terminal::printable,
    };
    let (schema, mut columns, _) = statistics.into_parts();
    let names: StringArray = columns[0].as_string::<i32>().iter().map(|name| name.map(escape)).collect();
    columns[0] = Arc::new(names);
    Ok(RecordBatch::try_new(schema, columns)?)
}
