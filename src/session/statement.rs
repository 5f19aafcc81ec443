//! `ANALYZE` and `SHOW STATS`. DataFusion has no hook for new statements, so they are picked out
//! before it sees the SQL.

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::Session;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::prelude::SessionContext;
use datafusion::sql::planner::{IdentNormalizer, object_name_to_table_reference};
use datafusion::sql::sqlparser::ast::{Ident, ObjectName};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::options::NdvOptions;
use crate::statistics::{analyze_table, find_table, statistics_of};

/// The dialect that the session parses SQL in.
pub(crate) fn sql_dialect(config: &ConfigOptions) -> Box<dyn Dialect> {
    dialect_from_str(config.sql_parser.dialect).unwrap_or_else(|| Box::new(GenericDialect))
}

/// DataFusion cannot tell a setting that was made from its default. So where we see the statement
/// that sets `pushdown_filters`, we stop choosing for it.
pub(crate) fn respect_explicit_pushdown(sql: &str, context: &SessionContext) {
    let mut words = sql.split(|letter: char| letter.is_whitespace() || letter == '=').filter(|word| !word.is_empty());
    let (verb, key) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    if verb.eq_ignore_ascii_case("set") && key.eq_ignore_ascii_case("datafusion.execution.parquet.pushdown_filters") {
        let state = context.state_ref();
        let mut state = state.write();
        state
            .config_mut()
            .options_mut()
            .extensions
            .get_mut::<NdvOptions>()
            .into_iter()
            .for_each(|options| options.filter_pushdown = false);
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Statement {
    table: ObjectName,
    /// The columns and groups to analyse, none meaning all. `None` only shows.
    analyze: Option<Vec<Vec<Ident>>>,
}

impl Statement {
    /// `None` if `sql` is some other statement.
    pub fn parse(sql: &str, dialect: &dyn Dialect) -> Option<Result<Self>> {
        let mut parser = Parser::new(dialect).try_with_sql(sql).ok()?;
        let (statement, usage) = if parser.parse_keyword(Keyword::ANALYZE) {
            (Self::parse_analyze(&mut parser), "ANALYZE [TABLE] t [(a, b, (c, d))]")
        } else if parser.parse_keyword(Keyword::SHOW)
            && matches!(parser.next_token().token, Token::Word(word) if word.value.eq_ignore_ascii_case("stats"))
        {
            let table = parser.expect_keyword(Keyword::FOR).and_then(|_| parser.parse_object_name(false));
            (table.map(|table| Self { table, analyze: None }), "SHOW STATS FOR t")
        } else {
            return None;
        };
        while parser.consume_token(&Token::SemiColon) {}
        let ended = statement.and_then(|statement| parser.expect_token(&Token::EOF).map(|_| statement));
        Some(ended.map_err(|cause| plan_datafusion_err!("{cause}; write {usage}")))
    }

    fn parse_analyze(parser: &mut Parser) -> Result<Self, ParserError> {
        let _ = parser.parse_keyword(Keyword::TABLE);
        let table = parser.parse_object_name(false)?;
        let mut groups = Vec::new();
        if parser.consume_token(&Token::LParen) {
            groups = parser.parse_comma_separated(Self::parse_group)?;
            parser.expect_token(&Token::RParen)?;
        }
        // Spark's form.
        let _ = parser.parse_keywords(&[Keyword::COMPUTE, Keyword::STATISTICS]);
        if groups.is_empty() && parser.parse_keywords(&[Keyword::FOR, Keyword::COLUMNS]) {
            groups = parser.parse_comma_separated(Self::parse_group)?;
        } else {
            let _ = parser.parse_keywords(&[Keyword::FOR, Keyword::ALL, Keyword::COLUMNS]);
        }
        Ok(Self { table, analyze: Some(groups) })
    }

    fn parse_group(parser: &mut Parser) -> Result<Vec<Ident>, ParserError> {
        if !parser.consume_token(&Token::LParen) {
            return Ok(vec![parser.parse_identifier()?]);
        }
        let columns = parser.parse_comma_separated(Parser::parse_identifier)?;
        parser.expect_token(&Token::RParen).map(|_| columns)
    }

    /// As it was written.
    #[cfg(feature = "cli")]
    pub fn table_name(&self) -> String {
        self.table.to_string()
    }

    /// Returns the table's statistics as they then stand.
    pub async fn run(self, session: &dyn Session) -> Result<RecordBatch> {
        let normalize = session.config_options().sql_parser.enable_ident_normalization;
        let table = object_name_to_table_reference(self.table, normalize)?;
        let provider = find_table(&table, session).await?;
        if let Some(groups) = self.analyze {
            let schema = provider.schema();
            let place = |column: Ident| {
                let name = IdentNormalizer::new(normalize).normalize(column);
                schema.index_of(&name).map_err(|_| {
                    let known: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
                    plan_datafusion_err!("ANALYZE: {table} has no column '{name}'; it has {}", known.join(", "))
                })
            };
            let sorted = |group: Vec<Ident>| {
                Ok(Vec::from_iter(group.into_iter().map(place).collect::<Result<std::collections::BTreeSet<_>>>()?))
            };
            analyze_table(&provider, groups.into_iter().map(sorted).collect::<Result<_>>()?, session).await?;
        }
        statistics_of(&provider, session).await
    }
}
