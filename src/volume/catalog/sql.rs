//! Running statements within one transaction.

use rusqlite::Row;

use crate::volume::FileKey;

pub type Query<T> = rusqlite::Result<T>;

#[derive(Clone, Copy)]
pub struct Sql<'a>(pub &'a rusqlite::Connection);

impl Sql<'_> {
    pub fn run(&self, sql: &str, parameters: impl rusqlite::Params) -> Query<usize> {
        self.0.prepare_cached(sql)?.execute(parameters)
    }

    pub fn rows<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnMut(&Row<'_>) -> Query<T>,
    ) -> Query<Vec<T>> {
        self.0.prepare_cached(sql)?.query_map(parameters, read)?.collect()
    }

    pub fn row<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnMut(&Row<'_>) -> Query<T>,
    ) -> Query<Option<T>> {
        self.0.prepare_cached(sql)?.query_map(parameters, read)?.next().transpose()
    }
}

pub fn key(row: &Row<'_>, column: usize) -> Query<FileKey> {
    Ok(FileKey(row.get::<_, i64>(column)? as u64))
}
