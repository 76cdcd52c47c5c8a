-- pg_dump of the record after the steps of schema/, with step 4 unfinished. Never write it again.
CREATE TABLE public._copool_migration_details (
    version bigint NOT NULL,
    checksum text,
    started_at timestamp with time zone
);
CREATE TABLE public._copool_migrations (
    version bigint NOT NULL,
    name text NOT NULL,
    applied_at timestamp with time zone NOT NULL
);
COMMENT ON TABLE public._copool_migrations IS 'copool search_path="$user", public';
INSERT INTO public._copool_migration_details VALUES (0, '191e6c5d1bef9937', NULL);
INSERT INTO public._copool_migration_details VALUES (2, '345ac9bcbce761bc', NULL);
INSERT INTO public._copool_migration_details VALUES (3, '0de3533af9f349b2', NULL);
INSERT INTO public._copool_migration_details VALUES (4, '5fad7a34d0ba5e0a', '2026-12-21 10:18:19.502912+00');
INSERT INTO public._copool_migrations VALUES (0, 'make_t', '2026-12-21 10:18:19.417067+00');
INSERT INTO public._copool_migrations VALUES (2, 'add_a_row', '2026-12-21 10:18:19.430812+00');
INSERT INTO public._copool_migrations VALUES (3, 'vacuum', '2026-12-21 10:18:19.483782+00');
ALTER TABLE ONLY public._copool_migration_details
    ADD CONSTRAINT _copool_migration_details_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public._copool_migrations
    ADD CONSTRAINT _copool_migrations_pkey PRIMARY KEY (version);
