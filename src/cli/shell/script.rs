//! Splitting SQL into statements, with the tokenizer, so that a quoted or commented `;` ends none.
//!
//! Statements come out one at a time, since each may change the dialect of the next. A quote may
//! hold a line that ends in `;`. But if the quote never closes, or the statement then makes no
//! sense, the statement ends at that line, as in datafusion-cli, and the ones after it still run.

use datafusion::sql::parser::DFParser;
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer, Whitespace};

#[derive(Default)]
pub(super) struct Splitter {
    text: String,
    /// Whether no more text will come.
    is_closed: bool,
    statement: Progress,
}

/// How far the current statement has been read. The places are in `Splitter::text`.
#[derive(Default)]
struct Progress {
    start: usize,
    /// Where the last whole token ends.
    tokenized: usize,
    /// Where the search for a `;` goes on.
    searched: usize,
    /// What must come before the open quote or comment can end.
    awaited: Option<char>,
    has_words: bool,
    /// The end of the first line that ends in a quoted `;`.
    quoted_end: Option<usize>,
}

impl Splitter {
    pub fn of(script: &str) -> Self {
        Self { text: script.to_string(), is_closed: true, ..Self::default() }
    }

    /// Whether `sql` holds only whole statements.
    pub fn is_complete(sql: &str, dialect: &dyn Dialect) -> bool {
        let mut splitter = Self::default();
        splitter.push_line(sql);
        while splitter.next(dialect).is_some() {}
        splitter.is_idle(dialect)
    }

    pub fn push_line(&mut self, line: &str) {
        self.text.extend([line, "\n"]);
    }

    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// Whether no statement has begun.
    pub fn is_idle(&self, dialect: &dyn Dialect) -> bool {
        let is_blank = |tokens: Vec<Token>| tokens.iter().all(|token| matches!(token, Token::Whitespace(_)));
        let rest = &self.text[self.statement.tokenized..];
        !self.statement.has_words && Tokenizer::new(dialect, rest).tokenize().is_ok_and(is_blank)
    }

    /// The next whole statement, or what is left of closed text.
    pub fn next(&mut self, dialect: &dyn Dialect) -> Option<String> {
        while let Some(end) = self.next_semicolon() {
            if !self.ends_statement(end, dialect) {
                continue;
            }
            let has_words = self.statement.has_words;
            let statement = self.take(end, dialect);
            if has_words {
                return Some(statement);
            }
        }
        (self.is_closed && !self.is_idle(dialect)).then(|| self.take(self.text.len(), dialect))
    }

    /// The place after the next `;` that might be a token.
    fn next_semicolon(&mut self) -> Option<usize> {
        let statement = &mut self.statement;
        loop {
            let rest = &self.text[statement.searched..];
            let Some(at) = rest.find(statement.awaited.unwrap_or(';')) else {
                statement.searched = self.text.len();
                return None;
            };
            statement.searched += at + 1;
            if statement.awaited.take().is_none() {
                return Some(statement.searched);
            }
        }
    }

    /// Tokenizes up to `end`, which follows a `;`.
    fn ends_statement(&mut self, end: usize, dialect: &dyn Dialect) -> bool {
        let (statement, mut tokens) = (&mut self.statement, Vec::new());
        let piece = &self.text[statement.tokenized..end];
        let outcome = Tokenizer::new(dialect, piece).tokenize_with_location_into_buf(&mut tokens);
        statement.has_words |=
            tokens.iter().any(|token| !matches!(token.token, Token::Whitespace(_) | Token::SemiColon));
        match (outcome, tokens.last()) {
            (Ok(()), Some(last)) if matches!(last.token, Token::Whitespace(Whitespace::SingleLineComment { .. })) => {
                statement.tokenized += offset(piece, last.span.start);
                statement.awaited = Some('\n');
                false
            }
            (Ok(()), _) => true,
            (Err(error), last) => {
                statement.tokenized += last.map_or(0, |last| offset(piece, last.span.end));
                let open = &self.text[statement.tokenized..end];
                let is_open = error.message.contains("Unterminated") || error.message.contains("EOF");
                statement.awaited = open.chars().find_map(closing_letter).filter(|_| is_open);
                statement.has_words |= statement.awaited != Some('/');
                if statement.awaited != Some('/') {
                    statement.quoted_end.get_or_insert(end);
                }
                !is_open && ends_line(&self.text[end..])
            }
        }
    }

    /// Ends the statement at `end`, or earlier if a quote seems to have been left open.
    fn take(&mut self, end: usize, dialect: &dyn Dialect) -> String {
        let start = self.statement.start;
        let early = self.statement.quoted_end.and_then(|first| {
            let semicolons = self.text[first - 1..end].match_indices(';').map(|(at, _)| first + at);
            semicolons.into_iter().find(|&after| ends_line(&self.text[after..]))
        });
        // With the quotes out of step, a quoted `;` looks bare, and the rest of its line opens a quote.
        let makes_sense = || {
            let rest_of_line = self.text[end..].lines().next().unwrap_or_default();
            DFParser::parse_sql_with_dialect(&self.text[start..end], dialect).is_ok()
                && Tokenizer::new(dialect, rest_of_line).tokenize().is_ok()
        };
        let end = early.filter(|&early| early < end && !makes_sense()).unwrap_or(end);
        self.statement = Progress { start: end, tokenized: end, searched: end, ..Progress::default() };
        self.text[start..end].trim().to_string()
    }
}

/// Whether `sql` is the word `exit` or `quit`, beside comments and semicolons.
pub(super) fn is_exit(sql: &str, dialect: &dyn Dialect) -> bool {
    let mut tokens = Tokenizer::new(dialect, sql).tokenize().unwrap_or_default();
    tokens.retain(|token| !matches!(token, Token::Whitespace(_) | Token::SemiColon));
    matches!(&tokens[..], [Token::Word(only)] if only.quote_style.is_none() && ["exit", "quit"].contains(&only.value.to_lowercase().as_str()))
}

/// The last letter of the quote or comment that `opening` begins.
fn closing_letter(opening: char) -> Option<char> {
    match opening {
        '[' => Some(']'),
        '\'' | '"' | '`' | '$' | '/' => Some(opening),
        _ => None,
    }
}

fn ends_line(rest: &str) -> bool {
    let rest = rest.trim_start_matches([' ', '\t', '\r']);
    rest.is_empty() || rest.starts_with('\n')
}

/// The byte of `text` at which `location` is.
fn offset(text: &str, location: Location) -> usize {
    let line_start: usize = text.split_inclusive('\n').take(location.line as usize - 1).map(str::len).sum();
    line_start + text[line_start..].chars().take(location.column as usize - 1).map(char::len_utf8).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use datafusion::sql::sqlparser::dialect::{GenericDialect, MySqlDialect};

    use super::*;

    /// The same whether the script comes whole or a line at a time.
    fn split(script: &str, dialect: &dyn Dialect) -> Vec<String> {
        let (mut whole, mut piped, mut statements) = (Splitter::of(script), Splitter::default(), Vec::new());
        for line in script.split('\n') {
            piped.push_line(line);
            statements.extend(std::iter::from_fn(|| piped.next(dialect)));
        }
        piped.close();
        statements.extend(std::iter::from_fn(|| piped.next(dialect)));
        assert_eq!(statements, std::iter::from_fn(|| whole.next(dialect)).collect::<Vec<_>>());
        statements
    }

    #[test]
    fn only_a_bare_semicolon_ends_a_statement() {
        assert_eq!(
            split("select 'é;' ;\r\n-- a; b\nselect /* c;\n */ 2;; select 'x;\ny' -- end;", &GenericDialect),
            ["select 'é;' ;", "-- a; b\nselect /* c;\n */ 2;", "select 'x;\ny' -- end;"]
        );
        assert_eq!(
            split("select 'it\\'s';\nselect 'c;d';\n# e;", &MySqlDialect {}),
            ["select 'it\\'s';", "select 'c;d';"]
        );
    }

    #[test]
    fn an_open_quote_fails_one_statement() {
        for rest in [["select 2;", "select 3;"], ["select 'b';", "select 'c';"], ["select 2;", "select 'c;d' as c;"]] {
            let statements = [&["select 1;", "select 'a; a;"], &rest[..]].concat();
            assert_eq!(split(&statements.join("\n"), &GenericDialect), statements);
        }
    }

    #[test]
    fn the_prompt_waits_for_the_end_of_a_statement() {
        let typed = ["select 1; -- done", "", "select 1", "select 'a;", "select 1; /* a;"];
        assert_eq!(typed.map(|sql| Splitter::is_complete(sql, &GenericDialect)), [true, true, false, false, false]);
    }
}
