//! Refusing the URLs in a statement whose credentials no store would be given.

use datafusion::common::Result;
use datafusion::sql::parser::{DFParser, Statement};
use datafusion::sql::resolve::resolve_table_references;
use datafusion::sql::sqlparser::dialect::Dialect;
use url::Url;

use crate::cli::stores::check_credentials;

/// Refuses a table's name or location whose credentials would be dropped.
pub(super) fn check_location(location: &str) -> Result<()> {
    let url = Url::parse(location).ok().filter(|url| url.has_host());
    url.map_or(Ok(()), |url| check_credentials(&url, false))
}

/// [`check_location`] for each one in `sql`. Running it will report a fault in its syntax.
pub(super) fn check_locations(sql: &str, dialect: &dyn Dialect) -> Result<()> {
    if !sql.contains("://") {
        return Ok(());
    }
    for statement in DFParser::parse_sql_with_dialect(sql, dialect).unwrap_or_default() {
        match &statement {
            Statement::CreateExternalTable(table) => {
                table.locations.iter().try_for_each(|place| check_location(place))?
            }
            Statement::CopyTo(copy) => check_location(&copy.target)?,
            _ => {}
        }
        let (tables, _) = resolve_table_references(&statement, false).unwrap_or_default();
        tables.iter().try_for_each(|table| check_location(table.table()))?;
    }
    Ok(())
}
